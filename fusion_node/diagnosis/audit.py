"""Look again at a few of the dwells that gave no estimate, for a target that a fault has hidden.

False alarms give no estimate either. So each sign of a target is counted beside a control that
only chance can pass.
"""

import heapq
import math
import random
from collections import Counter, deque
from collections.abc import Iterator
from itertools import chain, islice, product

import numpy as np
from msgspec.structs import replace

from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.config.air import apparent_offsets_m
from fusion_node.config.network import Radar
from fusion_node.diagnosis.faults import deaf_sensor
from fusion_node.diagnosis.plain import delays_alone, plain_pipeline
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.steady import have_stopped
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.solver.model.beam import Beam, beam_axes, beam_tangents, widened_deg
from fusion_node.wire.messages import Estimate, Report

_WINDOW_S = 120.0
# In each second: the dwells that are noted, those that are solved again, and the size of one.
_NOTED, _SOLVED_AGAIN, _LARGEST = 200, 8, 400
_ENOUGH, _CROWD = 10, 8
_OUTSIDE_SIGMAS = 2.5
_SIDES = (("to the left of", "to the right of"), ("above", "below"))
# A target keeps its range from one look to the next, give or take this share of the signal's speed.
_FASTEST = 1.2e-6


class Audit:
    def __init__(self, radar: Radar, has_company: bool = False) -> None:
        """`has_company` says whether the network has other sensors, so that its problems must name it."""
        self._has_company = has_company
        network, self._sensors = radar.network, radar.sensors
        self._network, self._random = network, random.Random(0)
        self._pipelines = {needs: plain_pipeline(network, needs) for needs in (True, False)}
        self._doubtful: list[Dwell] = []  # with a detection that was dropped, or held by the beam
        self._latest, self._beside_a_fix = Dwell(0, {}), set[int]()
        self._barren: list[Dwell] = []  # with no estimate
        self._solved, self._weights = 0, {"lasting": 0.0, "heard": 0.0}
        self._last_paths: dict[Beam | None, tuple[int, list[float]]] = {}
        self._signs: deque[tuple[float, Counter[str]]] = deque()

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        transmitter = self._sensors[0]
        dwells = [dwell for dwell in dwells if dwell.transmitter == transmitter]
        solved = [each for each in solved if each.dwell.transmitter == transmitter]
        self._solved += len(solved)
        if len(self._doubtful) < _NOTED:
            for each in solved:
                if "beam_edge" in each.flags:
                    self._doubtful.append(each.dwell)
        for dwell in dwells:
            earlier, self._latest = self._latest, dwell
            if dwell.dropped or earlier.dropped:
                self._note_drops(earlier, dwell)
            if not dwell.estimates and len(self._barren) < _NOTED:
                self._barren.append(dwell)

    def _note_drops(self, earlier: Dwell, dwell: Dwell) -> None:
        if len(self._doubtful) < 2 * _NOTED:
            if dwell.dropped:
                self._doubtful.append(dwell)
            for one, other in ((earlier, dwell), (dwell, earlier)):
                if one.dropped and other.estimates:
                    self._beside_a_fix.add(one.time_us)

    def _worth_a_look(self) -> list[Dwell]:
        """Most dropped detections are false alarms. But a target just outside a scanning beam is
        inside it one dwell earlier or later, so the dwells with a fix or beside one come first."""
        draw, beside, self._beside_a_fix = self._random.random, self._beside_a_fix, set()
        return heapq.nlargest(
            _SOLVED_AGAIN,
            self._doubtful,
            lambda dwell: draw() + (dwell.estimates > 0 or dwell.time_us in beside),
        )

    def problems(self, now: float) -> list[Problem]:
        signs: Counter[str] = Counter()
        self._barren = list(map(self._own, self._barren))
        for dwell in self._worth_a_look():
            self._look_beside_the_beam(self._own(dwell), signs)
        if self._solved < len(self._barren):
            self._look_for_lasting_detections(signs)
            self._look_without_the_transmitter(signs)
        starved = sum(dwell.failure == "too_few_receivers" for dwell in self._barren)
        signs.update(
            starved=starved, unsupported=sum(dwell.dropped > 0 for dwell in self._barren) - starved
        )
        for name, weight in self._weights.items():  # each estimate speaks against both faults
            weight += signs[name] - 3 * signs[f"{name} by chance"] - 0.5 * self._solved
            self._weights[name] = min(max(0.99 * weight, 0.0), 3.0 * _ENOUGH)
        self._doubtful, self._barren, self._solved = [], [], 0
        self._signs.append((now, signs))
        while now - self._signs[0][0] > _WINDOW_S:
            self._signs.popleft()
        outside_at = [at for at, own in self._signs if any(map(own.get, chain(*_SIDES)))]
        if have_stopped(outside_at, now):
            self._signs = deque(entry for entry in self._signs if entry[0] > outside_at[-1])
        total: Counter[str] = Counter()
        for _, each in self._signs:
            total.update(each)
        return list(self._conclusions(total))

    def _own(self, dwell: Dwell) -> Dwell:
        """With its sensors numbered as in this radar alone."""
        reports = {
            k: delays_alone(dwell.reports[i])
            for k, i in enumerate(self._sensors)
            if i in dwell.reports
        }
        return replace(dwell, reports=reports, transmitter=0)

    def _conclusions(self, signs: Counter[str]) -> Iterator[Problem]:
        transmitter = self._network.ids[0]
        least = min(signs[side] for side in _SIDES[0])
        if least >= max(_ENOUGH, 0.06 * signs["widened"]) and 4 * least > max(
            signs[side] for side in _SIDES[0]
        ):
            message = (
                f"Targets lie beyond both edges of the beam of {transmitter}; check its pattern."
            )
            yield Problem("soft_beam", message)
        for pair in _SIDES:
            for side, other in (pair, pair[::-1]):
                # Where both sides are as likely, chance gives such a lead once in a thousand times.
                if signs[side] >= max(_ENOUGH + 4 * signs[other], 0.06 * signs["widened"]):
                    message = (
                        f"Targets lie {side} the beam that {transmitter} states, by "
                        f"{signs[f'degrees {side}'] / signs[side]:.2g}° past its edge on average."
                    )
                    yield Problem("beam_pointing", message, transmitter)
        if self._weights["lasting"] >= _ENOUGH:
            name, sensor = (
                (transmitter, transmitter) if self._has_company else ("the transmitter", None)
            )
            if signs["starved"] > signs["unsupported"]:
                message = f"Too few receivers hear the targets that {name} does."
                yield Problem("too_few_receivers", message, sensor)
            else:
                name = sensor or "The transmitter"
                message = f"{name} hears targets, but the receivers' echoes fit none in view."
                yield Problem("no_support", message, sensor)
        if self._weights["heard"] >= _ENOUGH:
            yield deaf_sensor(transmitter)

    def _estimates(self, dwell: Dwell, reports: dict[int, Report]) -> list[Estimate]:
        """Those of three receivers or more, or of all, that fit with none left out."""
        fewest = min(3, len(self._network.ids) - 1)
        pipeline = self._pipelines[bool(reports[0].delays_s)]
        found = (each.estimate for each in pipeline.solve([Dwell(dwell.time_us, reports)]))
        return [
            estimate
            for estimate in found
            if len(estimate.measurements) - (estimate.detection >= 0) >= fewest
            and "poor_fit" not in estimate.flags
            and not any(echo.outlier for echo in estimate.measurements)
        ]

    def _look_beside_the_beam(self, dwell: Dwell, signs: Counter[str]) -> None:
        beam = self._network.beam_of(0, dwell.beam)
        if (
            beam is None
            or beam.pattern != "hard"
            or 0 not in dwell.reports
            or dwell.size > _LARGEST
        ):
            return
        if max(len(report.delays_s) for report in dwell.reports.values()) > _CROWD:
            return  # in rain, some echoes fit anywhere
        wide = replace(
            beam,
            half_azimuth_deg=widened_deg(beam.half_azimuth_deg),
            half_elevation_deg=widened_deg(beam.half_elevation_deg),
        )
        for estimate in self._estimates(
            dwell, dwell.reports | {0: replace(dwell.reports[0], beam=wide)}
        ):
            signs["widened"] += 1
            for side, degrees in self._sides_passed(dwell, beam, estimate):
                signs.update({side: 1, f"degrees {side}": degrees})

    def _sides_passed(
        self, dwell: Dwell, beam: Beam, estimate: Estimate
    ) -> Iterator[tuple[str, float]]:
        """By the estimate's error with no beam at all, which the Jacobian gives."""
        network, axes = self._network, np.array(beam_axes(beam))
        sites = dwell.positions_m(network.positions_m)
        point = axes @ apparent_offsets_m(network.world, sites[0], estimate.position_m)
        beyond = np.abs(point[1:]) - point[0] * np.array(beam_tangents(beam))
        if "ambiguous" in estimate.flags or not (beyond > 0).any():
            return
        heard = [sites[network.ids.index(echo.sensor)] for echo in estimate.measurements]
        gradients = predict_paths(VACUUM, estimate.position_m, heard, sites[0]).by_position @ axes.T
        slopes = gradients / np.array([[echo.sigma_m] for echo in estimate.measurements])
        sigmas = np.linalg.norm(np.linalg.pinv(slopes, 1e-30), axis=1)
        for k, sides in enumerate(_SIDES):
            if beyond[k] > _OUTSIDE_SIGMAS * sigmas[k + 1]:
                yield sides[int(point[k + 1] < 0)], math.degrees(math.atan2(beyond[k], point[0]))

    def _look_for_lasting_detections(self, signs: Counter[str]) -> None:
        """A target is heard at about the same range when the beam returns. A false alarm is not."""
        speed, sigma_s = self._network.speed_mps, self._network.sigmas_s[0]
        if len(self._last_paths) > 4096:
            self._last_paths.clear()
        heard = [dwell for dwell in self._barren if dwell.dropped and 0 in dwell.reports]
        # False alarms come in any number, so they are never one in nine dwells of ten.
        lone = sum(len(dwell.reports[0].delays_s) == 1 for dwell in heard)
        signs["lasting"] += lone if lone >= max(0.9 * len(self._barren), 15) else 0
        for dwell in heard:
            report = dwell.reports[0]
            paths = [speed * delay for delay in report.delays_s[:32]]
            then_us, before = self._last_paths.get(report.beam, (dwell.time_us, []))
            self._last_paths[report.beam] = dwell.time_us, paths
            travel_m = 2 * _FASTEST * speed * abs(dwell.time_us - then_us) / 1e6
            reach_m = travel_m + 4 * speed * max(report.sigma_s or [sigma_s], default=sigma_s)
            slowest_m = (
                2 * self._network.config.targets.speed_min_mps * abs(dwell.time_us - then_us) / 1e6
            )
            moving = [a for a in paths if all(abs(a - b) >= slowest_m for b in before)]
            for gap_m in (abs(a - b) for a in moving for b in before):
                signs["lasting"] += gap_m < reach_m
                signs["lasting by chance"] += 2 * reach_m < gap_m < 3 * reach_m

    def _look_without_the_transmitter(self, signs: Counter[str]) -> None:
        """The control moves one receiver's echoes by more than any target could."""
        network, budget = self._network, dict.fromkeys(("heard", "heard by chance"), _SOLVED_AGAIN)
        for dwell in self._random.sample(self._barren, min(len(self._barren), 48)):
            heard = [i for i, report in dwell.reports.items() if i and report.delays_s][:5]
            if len(heard) < 3 or dwell.size > _LARGEST or 0 not in dwell.reports:
                continue
            for sign, shift_m in zip(budget, (0.0, 0.5 * network.reach_m), strict=True):
                for reports in islice(
                    self._close_sets(dwell, heard, shift_m), min(budget[sign], 2)
                ):
                    budget[sign] -= 1
                    signs[sign] += len(self._estimates(dwell, reports))

    def _close_sets(
        self, dwell: Dwell, heard: list[int], shift_m: float
    ) -> Iterator[dict[int, Report]]:
        """Reports with one echo for each receiver, whose paths differ by no more than their sites."""
        network, speed = self._network, self._network.speed_mps
        sites, reports = dwell.positions_m(network.positions_m), dwell.reports
        choices = []
        for i in heard:
            sigmas = reports[i].sigma_s or [network.sigmas_s[i]] * len(reports[i].delays_s)
            shift_s = (shift_m / speed + 10 * max(sigmas)) * (shift_m > 0 and i == heard[0])
            offset_m = network.path_offset_m(i, sites)
            pairs = zip(reports[i].delays_s, sigmas, strict=True)
            choices.append(
                [(i, d + shift_s, s, speed * (d + shift_s) + offset_m) for d, s in pairs]
            )
        for first, *others in islice(product(*choices), 200):
            if all(
                abs(path - first[3]) < math.dist(sites[i], sites[first[0]]) + 5 * speed * sigma
                for i, _, sigma, path in others
            ):
                lone = {
                    i: replace(reports[i], delays_s=[d], sigma_s=[s])
                    for i, d, s, _ in (first, *others)
                }
                yield lone | {0: replace(reports[0], delays_s=[], sigma_s=None)}
