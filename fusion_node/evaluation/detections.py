"""A trial's detections as arrays, and what each would be if it were of a given target."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fusion_node.config.network import Network
from fusion_node.config.view import in_beam
from fusion_node.evaluation.results import time_s_of
from fusion_node.evaluation.truth import Truth
from fusion_node.model.dwell import Dwell, Synchronised
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.solver.model.beam import Beam
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, PATH

MEASURED = (PATH, AZIMUTH, ELEVATION)  # the columns of values, sigmas and residuals
_LOOK = np.dtype(
    [
        *((name, np.int64) for name in ("dwell", "sensor", "group")),
        ("time_s", float),
        ("is_of_one_signal", bool),
        *((name, float, 3) for name in ("source_m", "site_m")),
    ]
)
_DETECTION = np.dtype(
    [("look", np.int64), ("index", np.int64), ("values", float, 3), ("sigmas", float, 3)]
)
# The arrivals that lie within so many deviations of their median give the time of an emission.
_AGREEING_SIGMAS, _FEWEST_AGREEING = 5.0, 3


def _medians(groups: Integers, values: Floats) -> Floats:
    """For each value, the median of its group's."""
    order = np.lexsort((values, groups))
    _, firsts, inverse, counts = np.unique(groups[order], True, True, True)
    medians = (values[order][firsts + (counts - 1) // 2] + values[order][firsts + counts // 2]) / 2
    return np.asarray(medians[inverse][np.argsort(order)])


class Detections:
    """They are read by the config alone. A *look* is one sensor's report in one dwell."""

    def __init__(self, network: Network, dwells: Sequence[Dwell]) -> None:
        self._network, links = network, Links(network)
        looks, found = list[tuple[object, ...]](), list[tuple[object, ...]]()
        self._looks_by_beam = defaultdict[Beam, list[int]](list)
        for place, dwell in enumerate(dwells):
            indices = defaultdict[int, list[int]](list)
            for i, k in dwell.echoes():
                indices[i].append(k)
            for i, report in dwell.reports.items():
                transmitter = network.transmitter_of[i]
                source, shares = dwell.reports.get(transmitter), network.shares_offset[i]
                if transmitter >= 0 and (
                    beam := network.beam_of(transmitter, source.beam if source else None)
                ):
                    self._looks_by_beam[beam].append(len(looks))
                since_s = 1e-6 * (report.time_us - dwell.time_us) * shares
                speed_share = report.speed_share if isinstance(report, Synchronised) else 1.0
                for own in links.detections(i, report, source, indices[i], since_s):
                    values = speed_share * own.path_m, own.azimuth, own.elevation
                    found.append(
                        (
                            len(looks),
                            own.index,
                            values,
                            (own.sigma_m, own.azimuth_sigma, own.elevation_sigma),
                        )
                    )
                time_s = time_s_of(dwell) if shares else report.time_us / 1e6
                looks.append(
                    (
                        place,
                        i,
                        dwell.transmitter,
                        time_s,
                        dwell.is_of_one_signal,
                        *links.ends_m(i, report, source),
                    )
                )
        self.looks, self.rows = np.array(looks, _LOOK), np.array(found, _DETECTION)
        self.of_rows = self.looks[self.rows["look"]]
        self._legs = np.take(network.legs_of, self.of_rows["sensor"])
        self._shares = np.take(network.shares_offset, self.of_rows["sensor"])

    def _predicted(self, quantity: int, places_m: Floats, which: NDArray[np.bool_]) -> Floats:
        values, which = np.full(len(places_m), np.nan), which & np.isfinite(places_m[:, 0])
        ends_m = self.of_rows["site_m"][which], self.of_rows["source_m"][which]
        values[which] = predict_arrays(
            self._network.world, quantity, places_m[which], *ends_m, legs=self._legs[which]
        ).value
        return values

    def places_m(self, truth: Truth) -> Floats:
        """Where the target was when each detection's signal met it, or left it."""
        times_s, shares = self.of_rows["time_s"], self._shares
        places_m = truth.at(times_s)
        ahead_m = np.linalg.norm(places_m - self.of_rows["source_m"], axis=1) * (self._legs == 2)
        gaps_m = self.rows["values"][:, 0] - self._predicted(PATH, places_m, shares)
        ahead_m[shares] = _medians(self.of_rows["dwell"][shares], gaps_m[shares])
        return truth.at(times_s + np.nan_to_num(ahead_m) / self._network.speed_mps)

    def residuals(self, places_m: Floats) -> Floats:
        """Measured less true, in metres and radians. Arrivals are relative to the mean of their
        emission's."""
        values = self.rows["values"]
        predicted = [
            self._predicted(q, places_m, np.isfinite(values[:, k])) for k, q in enumerate(MEASURED)
        ]
        residuals = values - np.column_stack(predicted)
        residuals[:, 1] = (residuals[:, 1] + math.pi) % math.tau - math.pi
        if (shares := self._shares & np.isfinite(residuals[:, 0])).any():
            dwells, gaps_m = self.of_rows["dwell"][shares], residuals[shares, 0]
            gaps_m -= _medians(dwells, gaps_m)
            sigmas_m = np.maximum(self.rows["sigmas"][shares, 0], _medians(dwells, abs(gaps_m)))
            agrees = abs(gaps_m) <= _AGREEING_SIGMAS * sigmas_m
            counts, sums_m = (np.bincount(dwells, own)[dwells] for own in (agrees, agrees * gaps_m))
            residuals[shares, 0] = np.where(
                counts >= _FEWEST_AGREEING, gaps_m - sums_m / counts.clip(1), np.nan
            )
        return np.asarray(residuals)

    def are_in_view(self, truth: Truth) -> NDArray[np.bool_]:
        """For each look, whether the target was in its sensor's cover and in any beam."""
        looks, sensors = self.looks, self._network.config.sensors
        places_m = truth.at(looks["time_s"])
        ranges_m = np.linalg.norm(places_m - looks["site_m"], axis=1)
        low_m, high_m = np.transpose(
            [(own.range_min_m, own.range_max_m or math.inf) for own in sensors]
        )
        is_seen: NDArray[np.bool_] = (low_m[looks["sensor"]] <= ranges_m) & (
            ranges_m <= high_m[looks["sensor"]]
        )
        for beam, listed in self._looks_by_beam.items():
            if len(own := np.array(listed)[is_seen[listed]]):
                is_seen[own] = in_beam(
                    self._network.world, beam, looks["source_m"][own], places_m[own]
                )
        return is_seen
