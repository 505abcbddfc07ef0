"""A network's links, and the one way from a report's delays to paths.

A link is a sensor and the transmitter whose signal it hears. Equal ends make a monostatic radar,
and an emitter's links have no transmitter. Importing this does not load numba.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from fusion_node.config.network import Angle, Network
from fusion_node.solver.model.beam import Vector
from fusion_node.wire.messages import Report

NAMELESS = 0.0


@lru_cache(maxsize=4096)
def digest_of(emitter: str) -> float:
    """A name as a number above NAMELESS, which the kernels can compare."""
    digest = hashlib.blake2b(emitter.encode(errors="replace"), digest_size=6).digest()
    return 1.0 + int.from_bytes(digest)


class Detection(NamedTuple):
    """What a link measured of one echo."""

    path_m: float
    sigma_m: float
    rate_mps: float  # NaN if it has none
    rate_sigma_mps: float
    index: int  # type: ignore[assignment]  # into its report's lists
    # The rest are NaN where it lacks them, as a bearing's path is. The angles are in radians.
    azimuth: float = math.nan
    azimuth_sigma: float = 1.0
    elevation: float = math.nan
    elevation_sigma: float = 1.0
    height_m: float = math.nan  # that its target states
    emitter: float = NAMELESS  # the digest of its target's name
    lag_s: float = 0.0  # from its link's time to its own


Paths = tuple[list[float], list[float]]  # and their sigmas
_new = tuple.__new__  # which makes a named tuple at a third of its constructor's cost
_NO_DETAILS = tuple(Detection._field_defaults.values())


def _angle(
    k: int, values_deg: list[float | None] | None, sigmas_deg: list[float] | None, own: Angle | None
) -> tuple[float, float]:
    """A report's k-th azimuth or elevation less its sensor's offset, and its sigma, in radians."""
    if not (own and values_deg) or (value_deg := values_deg[k]) is None:
        return math.nan, 1.0
    sigma = math.radians(sigmas_deg[k]) if sigmas_deg else own.sigma
    return math.radians(value_deg) - own.offset, sigma


class Corrections(NamedTuple):
    """What calibration has found wrong with the config. Each map is by sensor."""

    paths_m: Mapping[int, float] = {}  # by which its paths are too long
    azimuths: Mapping[int, float] = {}  # by which its angles are too large, in radians
    elevations: Mapping[int, float] = {}
    stretch: float = 0.0  # the share by which all flights take longer than the config's speed says
    sites_m: Mapping[int, Vector] = {}  # where it stands


NO_CORRECTIONS = Corrections()


def _with_offsets(
    angles: Sequence[Angle | None], offsets: Mapping[int, float]
) -> list[Angle | None]:
    return [
        own and own._replace(offset=own.offset + offsets.get(i, 0.0))
        for i, own in enumerate(angles)
    ]


class Links:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.index = {name: i for i, name in enumerate(network.ids)}
        self._stated_offsets_m = network.path_offsets_m(network.positions_m)
        # A target's returns are spread evenly over its extent.
        extent_m = network.config.targets.extent_m
        self._extent_sigmas_m = [legs * extent_m / math.sqrt(12) for legs in network.legs_of]
        self._has_extent = extent_m > 0
        self.correct(NO_CORRECTIONS)

    def correct(self, corrections: Corrections) -> None:
        """Apply these to each report from now on. The sites are for the caller to write into them."""
        network, self.corrections = self.network, corrections
        self.speed_mps = network.speed_mps / (1 + corrections.stretch)
        self.azimuths = _with_offsets(network.azimuths, corrections.azimuths)
        self._elevations = _with_offsets(network.elevations, corrections.elevations)
        self._offsets_m = [
            self._corrected_offset_m(i, offset_m, network.sources_m[i], network.positions_m[i])
            for i, offset_m in enumerate(self._stated_offsets_m)
        ]

    def _corrected_offset_m(
        self, sensor: int, offset_m: float, source_m: Vector, site_m: Vector
    ) -> float:
        """What to add to speed × delay. A baseline is a length, and so is not stretched."""
        offset_m -= self.corrections.paths_m.get(sensor, 0.0)
        if stretch := self.corrections.stretch:
            if self.network.is_from_direct_path[sensor]:
                offset_m += stretch * math.dist(source_m, site_m)
            offset_m /= 1 + stretch
        return offset_m

    def ends_m(self, sensor: int, report: Report, source: Report | None) -> tuple[Vector, Vector]:
        """Where its paths begin and end. `source` is its transmitter's report, if there is one."""
        return (
            (source and source.position_m) or self.network.sources_m[sensor],
            report.position_m or self.network.positions_m[sensor],
        )

    def lone_paths(self, sensors: Sequence[int], reports: dict[int, Report]) -> Paths | None:
        """The paths and sigmas that `detections` gives, at a third of its cost, for the usual dwell:
        each of these sensors stands still, and has one delay with nothing beside it. Else None."""
        if self.network.has_angles:
            return None
        speed, offsets_m, paths_m, sigmas_m = self.speed_mps, self._offsets_m, [], []
        try:
            for i in sensors:
                report = reports[i]
                if report.rates_mps is not None or report.position_m:
                    return None
                if report.emitters or report.stated_heights_m:
                    return None
                (delay_s,), stated_s = report.delays_s, report.sigma_s
                paths_m.append(speed * delay_s + offsets_m[i])
                sigmas_m.append(speed * stated_s[0] if stated_s else self.network.sigmas_m[i])
        except (KeyError, ValueError):
            return None
        if self._has_extent:
            extents_m = (self._extent_sigmas_m[i] for i in sensors)
            sigmas_m = list(map(math.hypot, sigmas_m, extents_m))
        return paths_m, sigmas_m

    def detections(
        self,
        sensor: int,
        report: Report,
        source: Report | None = None,
        indices: Iterable[int] | None = None,
        since_s: float = 0.0,
    ) -> list[Detection]:
        """A report's echoes, or those of `indices`. `since_s` is added to each delay."""
        network, offset_m = self.network, self._offsets_m[sensor]
        if report.position_m or (source and source.position_m):
            ends_m = self.ends_m(sensor, report, source)
            offset_m = network.pair_offset_m(sensor, *ends_m)
            offset_m = self._corrected_offset_m(sensor, offset_m, *ends_m)
        speed, delays, sigmas = self.speed_mps, report.delays_s, report.sigma_s
        rates, found, has_details = report.rates_mps, [], self.has_details(sensor, report)
        for k in range(report.count) if indices is None else indices:
            sigma_m = speed * sigmas[k] if sigmas else network.sigmas_m[sensor]
            if self._has_extent:
                sigma_m = math.hypot(sigma_m, self._extent_sigmas_m[sensor])
            rate, rate_sigma = math.nan, 1.0
            if rates and (stated := rates[k]) is not None:
                own = report.rate_sigma_mps
                rate, rate_sigma = stated, own[k] if own else network.rate_sigmas_mps[sensor]
            path_m = speed * (since_s + delays[k]) + offset_m if delays else math.nan
            details = self._details(sensor, report, k, path_m) if has_details else _NO_DETAILS
            found.append(_new(Detection, (path_m, sigma_m, rate, rate_sigma, k, *details)))
        return found

    def has_details(self, sensor: int, report: Report) -> bool:
        """Whether its detections have angles, names or heights. An arrival's name and height are left
        to its emission."""
        if report.azimuths_deg or report.elevations_deg:
            return True
        return (
            bool(report.emitters or report.stated_heights_m)
            and not self.network.shares_offset[sensor]
        )

    def _details(self, sensor: int, report: Report, k: int, path_m: float) -> tuple[float, ...]:
        """The fields of a detection from its azimuth on."""
        network, names, heights_m = self.network, report.emitters, report.stated_heights_m
        azimuth, azimuth_sigma = _angle(
            k, report.azimuths_deg, report.azimuth_sigma_deg, self.azimuths[sensor]
        )
        elevation, elevation_sigma = _angle(
            k, report.elevations_deg, report.elevation_sigma_deg, self._elevations[sensor]
        )
        if self._has_extent and network.transmitter_of[sensor] == sensor and path_m > 0:
            spread = self._extent_sigmas_m[sensor] / path_m
            azimuth_sigma = math.hypot(azimuth_sigma, spread)
            elevation_sigma = math.hypot(elevation_sigma, spread)
        if network.shares_offset[sensor]:
            names = heights_m = None
        name, height_m = names[k] if names else None, heights_m[k] if heights_m else None
        return (
            *(azimuth, azimuth_sigma, elevation, elevation_sigma),
            math.nan if height_m is None else height_m,
            NAMELESS if name is None else digest_of(name),
            0.0,
        )
