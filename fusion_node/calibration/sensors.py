"""Watch a sample of the estimates for a sensor that is biased, noisy or deaf.

The evidence is each path's score, its leave-one-out residual. Where several sensors' biases would
explain the scores equally, they are all suspects. Once only one does, its bias is settled.

Everything goes by counts and by the reports' own times, never by the node's clock, since what is found
changes later estimates and a replay must give the same ones.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.calibration.history import WINDOW, History, Summary
from fusion_node.calibration.joint import MOST_PAIRS, JointBiases
from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.calibration.recovery import RecoveryTest
from fusion_node.calibration.scores import DEVIATIONS, HEIGHT, Echo, Sample, scores_of
from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.numerics.arrays import Saved
from fusion_node.solver.model.beam import Vector
from fusion_node.wire.messages import Estimate, Report

# Once the window is full, one estimate in this many is sampled, or one in this much time.
_SAMPLE_STRIDE, _SAMPLE_US = 32, 30_000
_REVIEW_SAMPLES, _REVIEW_US = 32, 1_000_000
_FEWEST_SCORES, _FEWEST_FOR_NOISE = 20, 60
# A bias must be this many standard errors from zero, and this large beside one dwell's noise.
_BIAS_SIGNIFICANCE, _BIAS_SIZE = 6.0, 0.7
# A sensor that the fit keeps less often than this has its nearest other echo scored.
_RARELY_KEPT, _NEVER_KEPT = 0.6, 0.05
_NOISY_SPREAD, _NOISY_SPREAD_IN_CLUTTER = 1.45, 3.5
_MOST_SUSPECTS = 6
_FAR_M = 1e7
# A radar's bias of more deviations than this may be a wrong unit. The gates leave such echoes out.
_GROSS_BIAS = 40.0


class Bias(NamedTuple):
    sensor: int
    path_m: float


def _corrected(samples: Iterable[Sample], biases_m: dict[int, float]) -> list[Sample]:
    """Return the samples with these biases taken off their paths."""
    return [
        sample._replace(
            echoes=[
                replace(e, path_m=e.path_m - biases_m.get(e.sensor, 0.0)) for e in sample.echoes
            ]
        )
        for sample in samples
    ]


class SensorWatch:
    def __init__(self, network: Network) -> None:
        self.histories: defaultdict[int, History] = defaultdict(History)
        self.settled_m: dict[int, float] = {}  # the biases that are known, by sensor
        self.suspects: list[Bias] = []  # each would alone explain what is left; the smallest first
        self.corrects_suspects = False
        self.noisy: list[tuple[int, float]] = []  # the same for noise, with its factor
        self.deaf: set[int] = set()
        self.corrections_m: dict[int, float] = {}  # to take off each path
        self._network, self._corrects = network, network.config.solver.correct_biases
        self._index = {name: i for i, name in enumerate(network.ids)}
        self._pending: Solved = []
        self._recent: deque[Sample] = deque(maxlen=2 * _REVIEW_SAMPLES)
        self._summaries: dict[int, Summary] = {}
        self._recovery = RecoveryTest()
        self._sampled = self._skipped = self._sampled_at_us = self._reviewed_at_us = 0
        # Anchors are not fitted jointly, since the errors at a place where a tag stays pass for biases.
        is_joint = network.is_passive and 3 < len(network.ids) <= MOST_PAIRS
        self.joint = JointBiases(network) if is_joint else None

    @property
    def alternatives(self) -> list[dict[int, float]]:
        """For each other suspect, what to add to the corrected paths if it is the biased one."""
        if not self.corrects_suspects:
            return []
        assumed, *others = self.suspects or [Bias(0, 0.0)]
        return [{assumed.sensor: assumed.path_m, other.sensor: -other.path_m} for other in others]

    def saved(self) -> Saved:
        """Return a copy of the state. The scores are in it only while there are suspects, which rest on
        them."""
        histories = self.histories.items() if self.suspects else ()
        return {
            "sensors": len(self._network.ids),
            "settled": list(self.settled_m.items()),
            "suspects": [tuple(bias) for bias in self.suspects],
            "corrects_suspects": self.corrects_suspects,
            "histories": [
                (i, list(own.kept), list(own.outliers), own.scores) for i, own in histories
            ],
            "joint": self.joint and (self.joint.mean.copy(), self.joint.covariance.copy()),
        }

    def restore(self, saved: Saved, kept: dict[int, int]) -> None:
        """Take up a saved state. `kept` gives the present index of each sensor that has not changed."""
        self.settled_m = {
            kept[i]: path_m for i, path_m in saved["settled"] if i in kept and math.isfinite(path_m)
        }
        # If any sensor was changed, that one may have been the cause of the suspicion.
        if len(kept) == saved["sensors"]:
            self.suspects = [
                Bias(kept[i], path_m) for i, path_m in saved["suspects"] if math.isfinite(path_m)
            ]
            self.corrects_suspects = self._corrects and saved["corrects_suspects"]
            for i, was_kept, outliers, scores in saved["histories"]:
                history = self.histories[kept[i]]
                history.kept += was_kept
                history.outliers += outliers
                history.add_scores(scores)
        if (
            self.joint
            and saved["joint"]
            and all(np.isfinite(part).all() for part in saved["joint"])
        ):
            self.joint.adopt(saved["joint"][0], saved["joint"][1], kept)
        self._set_corrections()

    def start_again(self) -> None:
        """Forget every bias, and all that was noted of the sensors."""
        self.histories.clear()
        self.settled_m, self.suspects, self.corrects_suspects, self.deaf = {}, [], False, set()
        self._pending, self.joint = [], self.joint and JointBiases(self._network)
        self._recovery = RecoveryTest()
        self._forget_scores()
        self._set_corrections()

    def offer(self, solved: Solved) -> None:
        """Keep a sample of these estimates for the next review."""
        for each in solved:
            self._skipped += 1
            time_us = each.dwell.time_us
            if (
                self._skipped >= _SAMPLE_STRIDE
                or abs(time_us - self._sampled_at_us) >= _SAMPLE_US
                or self._sampled < WINDOW
                or (self.joint and len(self._pending) < _REVIEW_SAMPLES)
            ) and "long_leg" not in each.flags:
                self._pending.append(each)
                self._sampled, self._skipped, self._sampled_at_us = self._sampled + 1, 0, time_us

    def review(self, time_us: int) -> None:
        """Score the sampled estimates, if they are enough or a second old, and update the findings and
        corrections."""
        is_old = abs(time_us - self._reviewed_at_us) >= _REVIEW_US
        if len(self._pending) < (1 if is_old else _REVIEW_SAMPLES):
            return
        since_s, self._reviewed_at_us = abs(time_us - self._reviewed_at_us) / 1e6, time_us
        if self._has_fault_ended(self._pending):
            self.start_again()
            return
        for i in self._record(self._pending, since_s):
            history = self.histories[i]
            if len(history.scores) >= _FEWEST_SCORES:
                self._summaries[i] = history.summary(history.kept_share < _RARELY_KEPT)
            is_deaf = len(history.kept) >= _FEWEST_FOR_NOISE and history.kept_share < _NEVER_KEPT
            if is_deaf and not (self._has_small_spread(i) or self._has_gross_bias(i)):
                self.deaf.add(i)
            elif history.kept_share > 2 * _NEVER_KEPT:
                self.deaf.discard(i)
        self._pending = []
        if self.joint is None:
            self._find_bias()
        elif (biases_m := self.joint.revised(self.settled_m)) != self.settled_m:
            self.settled_m = biases_m
            self._forget_scores()
        self._find_noise()
        self._set_corrections()

    def _set_corrections(self) -> None:
        if self._corrects:
            self.corrections_m = dict(self.settled_m)
            if self.corrects_suspects and self.suspects:
                sensor, path_m = self.suspects[0]
                self.corrections_m[sensor] = self.corrections_m.get(sensor, 0.0) + path_m

    def _has_fault_ended(self, solved: Solved) -> bool:
        """Say whether the latest estimates show that any fault which was found has ended."""
        biases_m = dict(self.settled_m)
        if self.suspects:
            sensor, path_m = self.suspects[0]
            biases_m[sensor] = biases_m.get(sensor, 0.0) + path_m
        if not (biases_m or self.noisy or self.deaf):
            return False
        recovery = self._recovery
        samples = [self._sample(e.dwell, e.estimate, [*biases_m]) for e in solved]
        as_reported = scores_of(_corrected(samples, {i: -m for i, m in self.settled_m.items()}))
        as_corrected = scores_of(_corrected(samples, dict(self.suspects[:1])))
        verdicts = [recovery.is_not_deaf(i, self._kept(solved, i)) for i in self.deaf]
        verdicts += (
            recovery.is_corrected_in_vain(i, self._kept(solved, i)) for i in self.corrections_m
        )
        for i in biases_m.keys() & as_reported.keys() & as_corrected.keys():
            own = as_reported[i][:, DEVIATIONS], as_corrected[i][:, DEVIATIONS]
            verdicts.append(recovery.has_no_bias(i, *own))
        if self.noisy and (i := self.noisy[0][0]) in as_corrected:
            spread = self._summaries[i].spread
            verdicts.append(recovery.is_not_noisy(i, as_corrected[i][:, DEVIATIONS], spread))
        return any(verdicts)

    def _kept(self, solved: Solved, i: int) -> list[bool]:
        """Return, for each estimate of a dwell that the sensor has reported, whether it has used an
        echo of it."""
        name = self._network.ids[i]
        return [
            any(echo.sensor == name and not echo.outlier for echo in each.estimate.measurements)
            for each in solved
            if i in each.dwell.reports
        ]

    def _record(self, solved: Solved, since_s: float) -> set[int]:
        """Add estimates to the histories, and return the sensors that reported in their dwells."""
        touched: set[int] = set()
        for each in solved:
            dwell, estimate = each.dwell, each.estimate
            kept = {self._index[e.sensor] for e in estimate.measurements if not e.outlier}
            for i in dwell.reports:
                self.histories[i].kept.append(i in kept)
            touched.update(dwell.reports)
            for used in estimate.measurements:
                history = self.histories[self._index[used.sensor]]
                history.residuals_m.append(used.residual_m)
                history.outliers.append(used.outlier)
        rarely_kept = [i for i in touched if self.histories[i].kept_share < _RARELY_KEPT]
        samples = [self._sample(each.dwell, each.estimate, rarely_kept) for each in solved]
        self._recent += samples
        if self.joint:
            self.joint.add(samples, self.settled_m, since_s)
        for i, scores in scores_of(samples).items():
            self.histories[i].add_scores(scores)
        return touched

    def _sample(self, dwell: Dwell, estimate: Estimate, rarely_kept: list[int]) -> Sample:
        """Return an estimate's paths, with the settled biases taken off and no others."""
        network, target_m = self._network, estimate.posterior_mean_m
        sites, echoes = dwell.positions_m(network.positions_m), {}
        sources = network.sources_m if sites is network.positions_m else network.sources_at(sites)
        legs, shares_offset = network.legs_of, network.shares_offset
        for used in estimate.measurements:
            i = self._index[used.sensor]
            path_m = (
                (used.path_m or 0.0) + self.corrections_m.get(i, 0.0) - self.settled_m.get(i, 0.0)
            )
            echoes[i] = Echo(
                i,
                sites[i],
                sources[i],
                legs[i],
                shares_offset[i],
                path_m,
                used.sigma_m or 0.0,
                True,
            )
        # A badly biased sensor's echoes are never associated, so its nearest one is scored instead.
        for i in rarely_kept:
            if i not in echoes and (report := dwell.simultaneous_report(i)) and report.delays_s:
                path_m, sigma_m = self._nearest_echo(i, report, target_m, sites, sources[i])
                echoes[i] = Echo(
                    i, sites[i], sources[i], legs[i], shares_offset[i], path_m, sigma_m, False
                )
        return Sample(target_m, [*echoes.values(), *self._height_of(dwell, estimate)])

    def _nearest_echo(
        self,
        i: int,
        report: Report,
        target_m: Sequence[float],
        sites_m: Sequence[Vector],
        source_m: Vector,
    ) -> tuple[float, float]:
        """Return the path and the sigma, in metres, of the report's echo that lies nearest to the
        target's."""
        network, places_m = self._network, (target_m, sites_m[i], source_m)
        expected_m = float(predict_paths(VACUUM, *places_m).value)
        offset_m = network.path_offset_m(i, sites_m) - self.settled_m.get(i, 0.0)
        if network.world.refractivity:
            offset_m -= float(predict_paths(network.world, *places_m).value) - expected_m
        paths_m = [delay * network.speed_mps + offset_m for delay in report.delays_s]
        k = min(range(len(paths_m)), key=lambda k: abs(paths_m[k] - expected_m))
        return paths_m[k], network.speed_mps * report.sigma_s[
            k
        ] if report.sigma_s else network.sigmas_m[i]

    def _height_of(self, dwell: Dwell, estimate: Estimate) -> list[Echo]:
        """Return any stated height as a path of one leg, from a site far below."""
        stated_m, target_m = dwell.stated()[1], estimate.posterior_mean_m
        if stated_m is None or "height_outlier" in estimate.flags:
            return []
        height_m, up = heights_and_ups(self._network.world, target_m)
        site_m, path_m = (target_m - _FAR_M * up).tolist(), _FAR_M + stated_m - float(height_m)
        return [
            Echo(
                HEIGHT, site_m, site_m, 1, False, path_m, self._network.stated_height_sigma_m, True
            )
        ]

    def _has_small_spread(self, i: int) -> bool:
        return i in self._summaries and self._summaries[i].spread < _NOISY_SPREAD_IN_CLUTTER

    def _find_noise(self) -> None:
        """Find the noisy sensors. One sensor's noise shows in every sensor's scores, and most strongly
        in its own."""
        # The one that is named stays so while it is among the likeliest, or two equals would take turns.
        spreads, named = {}, self.noisy[0][0] if self.noisy else None
        for i, summary in self._summaries.items():
            is_rare = self.histories[i].kept_share < _RARELY_KEPT
            limit = (
                _NOISY_SPREAD_IN_CLUTTER
                if is_rare
                else max(_NOISY_SPREAD, 1 + 6 / math.sqrt(summary.samples) * (i != named))
            )
            if (
                summary.samples >= _FEWEST_FOR_NOISE
                and summary.spread > limit
                and not (self.deaf or self.suspects)
                # Noise that has already ended is not reported.
                and (self.noisy or self.histories[i].latest_spread(is_rare) > (1 + limit) / 2)
            ):
                spreads[i] = summary.spread
        tied = [i for i in spreads if spreads[i] > 0.85 * max(spreads.values())]
        # Among equals, the sensor whose echoes the fit rejects most often is the likeliest source.
        tied.sort(key=lambda i: self.histories[i].kept_share - spreads[i] / max(spreads.values()))
        tied.sort(key=lambda i: i != named)
        self.noisy = [
            (i, math.sqrt(1 + (spreads[i] ** 2 - 1) / self._summaries[i].own_share)) for i in tied
        ]

    def _find_bias(self) -> None:
        """Find the sensor whose median score is the largest, and correct it if that explains all the
        scores.

        There are several suspects where the geometry cannot tell them apart.
        """
        sizes = {
            i: abs(summary.median)
            for i, summary in self._summaries.items()
            if abs(summary.median) > _BIAS_SIGNIFICANCE * summary.error
            and self._network.clock_of[i] == self._network.shared_clock  # else it is in the offset
            and (
                self._has_small_spread(i)
                or self.histories[i].kept_share > _RARELY_KEPT
                or self._has_gross_bias(i)
            )
        }
        top = max(sizes.values(), default=0.0)
        if top < (_BIAS_SIZE / 2 if self.suspects else _BIAS_SIZE):
            self.suspects, self.corrects_suspects = [], False
            self._improve_settled()
            return
        tied = [
            i
            for i, size in sizes.items()
            if size >= 0.95 * top or top**2 - size**2 < (5 * self._summaries[i].error) ** 2
        ]
        # The solver also knows the beam, so the echoes that it keeps leaving out settle a tie.
        rejected = [i for i in tied if self.histories[i].kept_share < 0.1]
        found = (Bias(i, self._summaries[i].excess_m) for i in rejected or tied)
        self.suspects = sorted(found, key=lambda bias: abs(bias.path_m))[:_MOST_SUSPECTS]
        is_due = (self.corrects_suspects or top >= _BIAS_SIZE) and (
            top < _GROSS_BIAS or self._network.shares_offset[self.suspects[0].sensor]
        )
        self.corrects_suspects = (
            self._corrects and is_due and self._explains_all(self.suspects[0], top)
        )
        if len(self.suspects) == 1 and self.corrects_suspects:
            self._settle(self.suspects.pop())

    def _explains_all(self, bias: Bias, size: float) -> bool:
        """Say whether no sensor looks biased once this bias is taken off.

        If several are biased, the one that stands out may be none of them, and to correct it does harm.
        """
        if len(self._recent) != self._recent.maxlen:
            return self.corrects_suspects
        samples = _corrected(self._recent, {bias.sensor: bias.path_m})
        errors = 5.0 if self.corrects_suspects else 3.0  # so that a correction does not come and go
        return all(
            abs(np.median(own[:, DEVIATIONS])) < max(0.15 * size, errors / math.sqrt(len(own)))
            for own in scores_of(samples).values()
        )

    def _has_gross_bias(self, i: int) -> bool:
        """Say whether a bias dwarfs the spread of its scores, which then comes of the geometry and not
        of clutter."""
        outliers = self.histories[i].outliers
        is_lone = outliers.count(True) > len(self.histories[i].kept) / 2
        return (
            is_lone
            and i in self._summaries
            and abs(self._summaries[i].median) > 3 * self._summaries[i].spread
        )

    def _improve_settled(self) -> None:
        """Refine one settled bias whose sensor's scores are still significantly off zero."""
        for i in self.settled_m:
            summary = self._summaries.get(i)
            if (
                summary
                and summary.samples >= WINDOW // 2
                and abs(summary.median) > 2 * summary.error
            ):
                self._settle(Bias(i, summary.excess_m))
                return

    def _settle(self, bias: Bias) -> None:
        """Correct a sensor from now on, and forget the scores, which were made without that correction."""
        total_m = self.settled_m.pop(bias.sensor, 0.0) + bias.path_m
        summary = self._summaries[bias.sensor]
        if abs(total_m) > _BIAS_SIZE / 2 * abs(summary.excess_m / summary.median):
            self.settled_m[bias.sensor] = total_m
        self._forget_scores()
        self.histories[bias.sensor].kept.clear()
        self.deaf.discard(bias.sensor)

    def _forget_scores(self) -> None:
        for history in self.histories.values():
            history.forget_scores()
        self._recent.clear()
        self._summaries, self._sampled, self.noisy = {}, 0, []
