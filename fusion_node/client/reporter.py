"""Send one sensor's reports to a node."""

import operator
from collections.abc import Iterable
from typing import Any, Self, TypeVar

import zmq
from msgspec.structs import asdict

from fusion_node.client.link import Link
from fusion_node.config.schema import DEFAULT_INPUT, check_id
from fusion_node.solver.model.beam import Beam
from fusion_node.wire.keys import Keys
from fusion_node.wire.messages import VERSION, Arrivals, Report, frames_of

Item = TypeVar("Item")


def _listed(items: Iterable[Item] | None) -> list[Item] | None:
    return None if items is None else list(items)


def _angles(
    name: str, angles_deg: Iterable[float | None] | None, low: int, high: int
) -> list[float | None] | None:
    angles = _listed(angles_deg)
    for angle in angles or ():
        if angle is not None and not low <= angle <= high:
            raise ValueError(f"{name} must be from {low} to {high}, or None, not {angle}")
    return angles


class Reporter:
    """One sensor's connection. The node may start later, and may restart; sending never blocks."""

    dropped: int
    """Reports that were not sent, because no node listened or it did not keep up."""

    def __init__(
        self, sensor: str, endpoint: str = DEFAULT_INPUT, *, keys: Keys | None = None
    ) -> None:
        check_id(sensor)
        self.dropped = 0
        self._sensor, self._seq = sensor, 0
        # Only ending a context waits for its queues, so each reporter has its own.
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._link = Link(endpoint, keys, self._context)

    def wait_for_node(self, timeout_s: float | None = None) -> bool:
        """Whether a node is ready for reports, after waiting this long for one."""
        return self._link.wait(timeout_s)

    def send(
        self,
        time_us: int,
        delays_s: Iterable[float] = (),
        *,
        sigma_s: Iterable[float] | None = None,
        position_m: Iterable[float] | None = None,
        beam: Beam | None = None,
        rates_mps: Iterable[float | None] | None = None,
        rate_sigma_mps: Iterable[float] | None = None,
        velocity_mps: Iterable[float] | None = None,
        signals: Iterable[str] | None = None,
        emitters: Iterable[str | None] | None = None,
        stated_heights_m: Iterable[float | None] | None = None,
        beacon_positions_m: Iterable[Iterable[float] | None] | None = None,
        azimuths_deg: Iterable[float | None] | None = None,
        elevations_deg: Iterable[float | None] | None = None,
        azimuth_sigma_deg: Iterable[float] | None = None,
        elevation_sigma_deg: Iterable[float] | None = None,
        antenna_azimuth_deg: float | None = None,
    ) -> bool:
        """Report one dwell, even with no delays. Returns whether the report is on its way.

        Each list has one item for each detection. A direction finder gives angles and no delays.
        `signals` and `beacon_positions_m` are for a tdoa network.
        """
        report = Report(
            VERSION, self._sensor, operator.index(time_us), [float(d) for d in delays_s]
        )
        if signals is not None or beacon_positions_m is not None:
            places: Any = _listed(beacon_positions_m)
            places = places and [None if at is None else tuple(map(float, at)) for at in places]
            report = Arrivals(**asdict(report), signals=_listed(signals), beacon_positions_m=places)
        report.seq, report.beam = self._seq, beam
        if sigma_s is not None:
            report.sigma_s = [float(sigma) for sigma in sigma_s]
            if len(report.sigma_s) != len(report.delays_s):
                raise ValueError("sigma_s must have one value for each delay")
        if position_m is not None:
            east, north, up = map(float, position_m)
            report.position_m = east, north, up
        if velocity_mps is not None:
            east, north, up = map(float, velocity_mps)
            report.velocity_mps = east, north, up
        report.rates_mps, report.rate_sigma_mps = _listed(rates_mps), _listed(rate_sigma_mps)
        report.emitters, report.stated_heights_m = _listed(emitters), _listed(stated_heights_m)
        report.azimuths_deg = _angles("azimuths_deg", azimuths_deg, -180, 360)
        report.elevations_deg = _angles("elevations_deg", elevations_deg, -90, 90)
        report.azimuth_sigma_deg = _listed(azimuth_sigma_deg)
        report.elevation_sigma_deg = _listed(elevation_sigma_deg)
        _angles("antenna_azimuth_deg", [antenna_azimuth_deg], -180, 360)
        report.antenna_azimuth_deg = antenna_azimuth_deg
        if unequal := report.unequal_lists():
            raise ValueError(unequal)
        frames = frames_of(report)
        self._seq += 1
        sent = self._link.send(frames)
        self.dropped += not sent
        return sent

    def close(self) -> None:
        """Wait a few seconds at most for queued reports to leave."""
        self._link.close()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
