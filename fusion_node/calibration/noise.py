"""Watch a sample of the estimates for a sensor that is noisy or deaf.

The evidence is each path's score, its leave-one-out residual, and how often the fixes keep its echoes.
"""

import math
from collections import defaultdict

from fusion_node.calibration.history import History, Summary
from fusion_node.calibration.recovery import RecoveryTest
from fusion_node.calibration.scores import DEVIATIONS
from fusion_node.model.dwell import Solved
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Floats

_FEWEST_SCORES, _FEWEST_FOR_NOISE = 20, 60
# A sensor that the fit keeps less often than this has its nearest other echo scored.
_RARELY_KEPT, _NEVER_KEPT = 0.6, 0.05
NOISY_SPREAD, _NOISY_SPREAD_IN_CLUTTER = 1.45, 3.5


class NoiseWatch:
    def __init__(self, links: Links) -> None:
        self.histories: defaultdict[int, History] = defaultdict(History)
        # Each of these sensors would alone explain the noise, with its factor. The likeliest is first.
        self.noisy: list[tuple[int, float]] = []
        self.deaf: set[int] = set()
        self._index, self._recovery = links.index, RecoveryTest()
        self._summaries: dict[int, Summary] = {}
        self._kept: dict[int, list[bool]] = {}  # as `History.kept`, for the latest estimates

    def note(self, solved: Solved) -> None:
        """Add estimates to the histories."""
        self._kept = defaultdict(list)
        for each in solved:
            kept = set()
            for used in each.estimate.measurements:
                history = self.histories[i := self._index[used.sensor]]
                history.residuals_m.append(used.residual_m)
                history.outliers.append(used.outlier)
                if not used.outlier:
                    kept.add(i)
            for i in each.dwell.reports:
                self._kept[i].append(i in kept)
        for i, own in self._kept.items():
            self.histories[i].kept += own

    @property
    def rarely_kept(self) -> list[int]:
        """Of the sensors in the dwells that were last noted."""
        return [i for i in self._kept if self.histories[i].kept_share < _RARELY_KEPT]

    def has_fault_ended(self, scores: dict[int, Floats], corrected: list[int]) -> bool:
        """Whether the latest estimates speak against a deafness, a noise, or a sensor's correction."""
        recovery, kept = self._recovery, self._kept
        verdicts = [recovery.is_not_deaf(i, kept.get(i, ())) for i in self.deaf]
        verdicts += (recovery.is_corrected_in_vain(i, kept.get(i, ())) for i in corrected)
        if self.noisy and (i := self.noisy[0][0]) in scores:
            spread = self._summaries[i].spread
            verdicts.append(recovery.is_not_noisy(i, scores[i][:, DEVIATIONS], spread))
        return any(verdicts)

    def add_scores(self, scores: dict[int, Floats]) -> None:
        """Those of the estimates that were last noted."""
        for i, own in scores.items():
            self.histories[i].add_scores(own)
        for i in self._kept:
            history = self.histories[i]
            if len(history.scores) >= _FEWEST_SCORES:
                self._summaries[i] = history.summary(history.kept_share < _RARELY_KEPT)
            is_deaf = len(history.kept) >= _FEWEST_FOR_NOISE and history.kept_share < _NEVER_KEPT
            if is_deaf and not (self.hears_targets(i) or self._has_gross_bias(i)):
                self.deaf.add(i)
            elif history.kept_share > 2 * _NEVER_KEPT:
                self.deaf.discard(i)

    def hears_targets(self, i: int) -> bool:
        """Whether a sensor's scores lie close together, as those of clutter would not."""
        return i in self._summaries and self._summaries[i].spread < _NOISY_SPREAD_IN_CLUTTER

    def find_noise(self, has_other_cause: bool) -> None:
        """One sensor's noise shows in every sensor's scores, and most strongly in its own."""
        # The one that is named stays so while it is among the likeliest, or two equals would take turns.
        spreads, named = {}, self.noisy[0][0] if self.noisy else None
        for i, summary in self._summaries.items():
            is_rare = self.histories[i].kept_share < _RARELY_KEPT
            limit = (
                _NOISY_SPREAD_IN_CLUTTER
                if is_rare
                else max(NOISY_SPREAD, 1 + 6 / math.sqrt(summary.samples) * (i != named))
            )
            if (
                summary.samples >= _FEWEST_FOR_NOISE
                and summary.spread > limit
                and not (self.deaf or has_other_cause)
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

    def forget_scores(self, corrected: list[int]) -> None:
        """They were made without the corrections that these sensors now have."""
        for history in self.histories.values():
            history.forget_scores()
        for i in corrected:
            self.histories[i].kept.clear()
            self.deaf.discard(i)
        self._summaries, self.noisy, self._recovery = {}, [], RecoveryTest()
