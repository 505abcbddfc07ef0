"""A loaded config, with its sensors placed in local coordinates."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import astuple

from fusion_node.config.geodesy import LocalFrame
from fusion_node.config.schema import DEFAULT_CONFIG, Config, Receiver, Sensor
from fusion_node.config.tomlfile import load_toml
from fusion_node.errors import InputError
from fusion_node.solver.model.beam import Beam, Vector

# No echo travels farther than this; a longer path is a delay in the wrong unit.
MAX_PATH_M = 3e7
_STRAY_M = 1e6


class Network:
    """Its sequences have one item for each sensor, the transmitter first."""

    def __init__(self, config: Config, path: Path = Path("node.toml")) -> None:
        self.config, self.path = config, path
        self.speed_mps = config.node.propagation_speed_mps
        self.max_delay_s = MAX_PATH_M / self.speed_mps
        self.ids = tuple(sensor.id for sensor in config.sensors)
        self.sigmas_s = tuple(sensor.sigma_s for sensor in config.sensors)
        beam = config.transmitter.beam
        self.beam = Beam(*astuple(beam)) if beam else None
        self.frame = self._local_frame()
        self.positions_m = tuple(self._position_of(sensor) for sensor in config.sensors)
        self.reach_m = max(math.dist(self.positions_m[0], other) for other in self.positions_m)
        self._refuse_strays()
        self._refuse_wrong_units()

    def path_offsets_m(self, positions_m: Sequence[Vector]) -> list[float]:
        """What to add to speed × reported delay to get the path transmitter → target → sensor."""
        offsets = []
        for sensor, position in zip(self.config.sensors, positions_m, strict=True):
            direct = isinstance(sensor, Receiver) and sensor.delay_reference == "direct_path"
            baseline = math.dist(position, positions_m[0]) if direct else 0.0
            offsets.append(baseline - self.speed_mps * sensor.delay_offset_s)
        return offsets

    def _local_frame(self) -> LocalFrame | None:
        if self.config.node.origin:
            return LocalFrame(self.config.node.origin)
        sited = [sensor.id for sensor in self.config.sensors if sensor.site]
        local = [sensor.id for sensor in self.config.sensors if not sensor.site]
        if sited and local:
            raise InputError(
                f"{self.path}: sensor {sited[0]} has a site and {local[0]} a position_m, but nothing "
                "ties the two together; add node.origin, or give every sensor a site"
            )
        site = self.config.transmitter.site
        return LocalFrame(site) if site else None

    def _position_of(self, sensor: Sensor) -> Vector:
        if sensor.site and self.frame:
            return self.frame.local(sensor.site)
        assert sensor.position_m is not None
        return sensor.position_m

    def _refuse_strays(self) -> None:
        middle = [statistics.median(axis) for axis in zip(*self.positions_m, strict=True)]
        distances = [math.dist(position, middle) for position in self.positions_m]
        limit = max(_STRAY_M, 5 * statistics.median(distances))
        for sensor, distance in zip(self.config.sensors, distances, strict=True):
            if distance > limit:
                cause = "is position_m in metres, from the same origin?"
                if sensor.site:
                    cause = "are its latitude and longitude swapped, or is a sign wrong?"
                raise InputError(
                    f"{self.path}: sensor {sensor.id} is {distance / 1e3:,.0f} km from the others; {cause}"
                )

    def _refuse_wrong_units(self) -> None:
        for sensor in self.config.sensors:
            for key in ("sigma_s", "delay_offset_s"):
                if abs(getattr(sensor, key)) > self.max_delay_s:
                    raise InputError(
                        f"{self.path}: sensor {sensor.id}: {key} = {getattr(sensor, key)} is longer "
                        "than any echo's delay; give it in seconds"
                    )


def load_network(path: Path | None = None) -> Network:
    """The network of a config file, or with no file the paper's."""
    path = path or DEFAULT_CONFIG
    return Network(load_toml(path, Config), path)
