"""A network's links, and the one way from a report's delays to paths.

A link is a sensor and the transmitter whose signal it hears. Equal ends make a monostatic radar,
and an emitter's links have no transmitter. Importing this does not load numba.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.solver.model.beam import Vector
from fusion_node.wire.messages import Report


class Detection(NamedTuple):
    """What a link measured of one echo."""

    path_m: float
    sigma_m: float
    rate_mps: float  # NaN if it has none
    rate_sigma_mps: float
    index: int  # type: ignore[assignment]  # into its report's delays


Paths = tuple[list[float], list[float]]  # and their sigmas
_new = tuple.__new__  # which makes a named tuple at a third of its constructor's cost


class Links:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.index = {name: i for i, name in enumerate(network.ids)}
        self._stated_offsets_m = network.path_offsets_m(network.positions_m)
        # A target's returns are spread evenly over its extent.
        extent_m = network.config.targets.extent_m
        self._extent_sigmas_m = [legs * extent_m / math.sqrt(12) for legs in network.legs_of]
        self._has_extent = extent_m > 0
        self.correct({})

    def correct(self, biases_m: dict[int, float]) -> None:
        """Take these off the sensors' paths from now on."""
        self.biases_m = biases_m
        self._offsets_m = self._stated_offsets_m.copy()
        for sensor, bias_m in biases_m.items():
            self._offsets_m[sensor] -= bias_m

    def ends_m(self, sensor: int, report: Report, source: Report | None) -> tuple[Vector, Vector]:
        """Where its paths begin and end. `source` is its transmitter's report, if there is one."""
        return (
            (source and source.position_m) or self.network.sources_m[sensor],
            report.position_m or self.network.positions_m[sensor],
        )

    def lone_paths(self, sensors: Sequence[int], reports: dict[int, Report]) -> Paths | None:
        """The paths and sigmas that `detections` gives, at a third of its cost, for the usual dwell:
        each of these sensors stands still, and has one delay with no rate. Else None."""
        speed, offsets_m, paths_m, sigmas_m = self.network.speed_mps, self._offsets_m, [], []
        try:
            for i in sensors:
                report = reports[i]
                if report.rates_mps is not None or report.position_m:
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
            offset_m = network.pair_offset_m(sensor, *self.ends_m(sensor, report, source))
            offset_m -= self.biases_m.get(sensor, 0.0)
        speed, delays, sigmas = network.speed_mps, report.delays_s, report.sigma_s
        rates, found = report.rates_mps, []
        for k in range(len(delays)) if indices is None else indices:
            sigma_m = speed * sigmas[k] if sigmas else network.sigmas_m[sensor]
            if self._has_extent:
                sigma_m = math.hypot(sigma_m, self._extent_sigmas_m[sensor])
            rate, rate_sigma = math.nan, 1.0
            if rates and (stated := rates[k]) is not None:
                own = report.rate_sigma_mps
                rate, rate_sigma = stated, own[k] if own else network.rate_sigmas_mps[sensor]
            path_m = speed * (since_s + delays[k]) + offset_m
            found.append(_new(Detection, (path_m, sigma_m, rate, rate_sigma, k)))
        return found
