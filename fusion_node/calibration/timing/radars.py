"""Find radars whose clocks disagree, by their fixes of the same targets.

Two fixes of one radar say when, by its clock, the target passed each point between them. Another
radar's fix on that line says when by its own. The difference is one clock's lead over the other.

A long lead shows in the order of the dwells too, unless they were sorted by time, as a table's are.
"""

import math
import statistics
from collections import Counter, defaultdict, deque
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.timing.references import ReferenceClocks
from fusion_node.config.network import Network
from fusion_node.model.dwell import Located, Solved
from fusion_node.numerics.arrays import Floats

SHORT_LEAD_S = 2.0  # Within this, two fixes at one place are taken to be of one target.
_MOST_FIXES, _TRIED_IN_A_REVIEW, _LONGEST_LINE_S = 512, 8, 15.0
# A line must be this many deviations of its fixes long; a fix must lie within this χ² of it.
_LINE_SIGMAS, _CROSS_TRACK_CHI2 = 5.0, 9.2
# Between the fixes a target may turn with this share of its greatest acceleration.
_TURN_SHARE = 0.1
# Two radars disagree if so many of their latest comparisons lie so many deviations to one side.
_COMPARISONS, _DISAGREEING, _STILL_DISAGREEING, _LEAD_SIGMAS = 12, 9, 6, 2.0
_MEMORY_S = 120.0
# Aircraft in trail give long leads too, but no more of any one size than they give short ones. A long
# lead is believed if that would bring so large a share of it with this probability at most.
_TRAIL_PROBABILITY = 1e-4
_LONG_COMPARISONS, _SAME_LEAD_SIGMAS = 32, 3.0


class _Fix(NamedTuple):
    radar: int
    time_s: float
    position_m: list[float]
    covariance_m2: list[list[float]]
    sigma_m: float


class _Comparison(NamedTuple):
    at_s: float  # in elapsed time
    lead_s: float  # of the pair's first radar over its second
    sigma_s: float


def _fix_of(located: Located) -> _Fix:
    radar, estimate = located.dwell.transmitter, located.estimate
    spread = estimate.posterior_covariance_m2
    sigma_m = math.sqrt(spread[0][0] + spread[1][1])
    return _Fix(radar, 1e-6 * estimate.time_us, estimate.posterior_mean_m, spread, sigma_m)


class _LongLeads:
    """The leads of over SHORT_LEAD_S between one pair of radars, and the times at which the pair has
    shown a shorter one."""

    def __init__(self) -> None:
        self.comparisons = deque[_Comparison](maxlen=_LONG_COMPARISONS)
        self._short_at_s = deque[float](maxlen=_LONG_COMPARISONS)

    def note(self, comparison: _Comparison) -> None:
        if abs(comparison.lead_s) < SHORT_LEAD_S:
            self._short_at_s.append(comparison.at_s)
        else:
            self.comparisons.append(comparison)

    def gap_s(self, now_s: float) -> float:
        """Return the lead on which many comparisons agree, if a binomial test says that too few short
        ones came meanwhile for it to be chance. Otherwise return zero."""
        recent = [c for c in self.comparisons if now_s - c.at_s <= _MEMORY_S]
        if 0.5 ** len(recent) > _TRAIL_PROBABILITY:
            return 0.0
        groups = (
            [c for c in recent if abs(c.lead_s - centre.lead_s) <= _SAME_LEAD_SIGMAS * c.sigma_s]
            for centre in recent
        )
        agreeing = max(groups, key=len)
        since_s = min(c.at_s - abs(c.lead_s) for c in agreeing)
        short = sum(at_s >= since_s for at_s in self._short_at_s)
        total = short + len(agreeing)
        if sum(math.comb(total, k) for k in range(short + 1)) / 2**total > _TRAIL_PROBABILITY:
            return 0.0
        return float(statistics.median(c.lead_s for c in agreeing))


class RadarLeads:
    def __init__(self, network: Network, references: ReferenceClocks) -> None:
        self.leads_s: dict[int, float] = {}  # of each radar that is found to be off
        self.rivals: dict[int, int] = {}  # where it may as well be another radar: which
        self._motion, self._references = network.motion, references
        self._fixes, self._fresh = deque[_Fix](maxlen=_MOST_FIXES), Solved()
        self._pairs = defaultdict[tuple[int, int], deque[_Comparison]](
            lambda: deque(maxlen=_COMPARISONS)
        )
        self._long_leads = defaultdict[tuple[int, int], _LongLeads](_LongLeads)
        self._elapsed_s = 0.0

    def offer(self, solved: Solved) -> None:
        self._fresh += solved

    def review(self, since_s: float, is_in_order: bool) -> None:
        """Compare a sample of the new fixes, and judge the radars.

        If the dwells are out of order, that has already shown any long lead, and whose it is.
        """
        self._elapsed_s += since_s
        fresh = list(map(_fix_of, self._fresh[-_MOST_FIXES // 16 :]))
        self._fresh = []
        self._fixes += fresh
        for fix in fresh[:: len(fresh) // _TRIED_IN_A_REVIEW + 1]:
            self._compare_before(fix)
        if not is_in_order:
            for own in self._long_leads.values():
                own.comparisons.clear()
        self._judge()

    def _compare_before(self, end: _Fix) -> None:
        """Compare other radars' fixes with the line from this radar's previous one of the target."""
        near = [
            fix
            for fix in self._fixes
            if -SHORT_LEAD_S < (since_s := end.time_s - fix.time_s) < _LONGEST_LINE_S
            and math.dist(fix.position_m[:2], end.position_m[:2])
            < self._motion.speed_mps * (since_s + SHORT_LEAD_S * (fix.radar != end.radar))
        ]
        starts = [
            fix
            for fix in near
            if fix.radar == end.radar
            and math.dist(fix.position_m[:2], end.position_m[:2])
            > _LINE_SIGMAS * (fix.sigma_m + end.sigma_m)
        ]
        if not starts:
            return
        start = max(starts, key=lambda fix: fix.time_s)
        others = [
            fix
            for fix in near
            if fix.radar != end.radar and fix.time_s > start.time_s - SHORT_LEAD_S
        ]
        for fix in others[:: len(others) // _TRIED_IN_A_REVIEW + 1]:
            if (found := self._compared(fix, start, end)) and abs(found.lead_s) < SHORT_LEAD_S:
                self._pairs[_pair_of(fix, end)].append(found)
                self._long_leads[_pair_of(fix, end)].note(found)
                return
        self._compare_at_any_time(start, end)

    def _compare_at_any_time(self, start: _Fix, end: _Fix) -> None:
        """Compare the other radars' fix that lies on this line and is nearest to it in time, however
        far that is."""
        length_m = math.dist(start.position_m[:2], end.position_m[:2])
        middle_m = [(start.position_m[k] + end.position_m[k]) / 2 for k in range(2)]
        others = [
            fix
            for fix in self._fixes
            if fix.radar != end.radar
            and abs(end.time_s - fix.time_s) < _MEMORY_S
            and math.dist(fix.position_m[:2], middle_m) < length_m / 2 + fix.sigma_m
        ]
        others.sort(key=lambda fix: abs(2 * fix.time_s - start.time_s - end.time_s))
        for fix in others[:_TRIED_IN_A_REVIEW]:
            if found := self._compared(fix, start, end):
                self._long_leads[_pair_of(fix, end)].note(found)
                return

    def _compared(self, fix: _Fix, start: _Fix, end: _Fix) -> _Comparison | None:
        """Return a fix's time against the time at which the line passes it, or None if it is not on the
        line."""
        span_s = end.time_s - start.time_s
        line, offset = np.subtract([end.position_m, fix.position_m], start.position_m)
        sagitta_m = _TURN_SHARE * self._motion.acceleration_mps2 * span_s**2 / 8
        spread: Floats = np.add(start.covariance_m2, end.covariance_m2) / 2 + fix.covariance_m2
        weights = np.linalg.pinv(spread + sagitta_m**2 * np.eye(3), hermitian=True)
        if not (length2 := line @ weights @ line) > 0:
            return None
        share = line @ weights @ offset / length2
        cross_track, lead_s = offset - share * line, fix.time_s - start.time_s - share * span_s
        if 0 <= share <= 1 and cross_track @ weights @ cross_track < _CROSS_TRACK_CHI2:
            sign = math.copysign(1, end.radar - fix.radar)
            return _Comparison(self._elapsed_s, sign * lead_s, abs(span_s) / math.sqrt(length2))
        return None

    def _judge(self) -> None:
        """Blame one radar of each pair that disagrees, starting with the radar that disagrees with the
        most."""
        gaps_s, faults = dict[tuple[int, int], float](), Counter[int]()
        for (first, second), long_leads in self._long_leads.items():
            own = self._pairs[first, second]
            while own and self._elapsed_s - own[0].at_s > _MEMORY_S:
                own.popleft()
            was_apart = first in self.leads_s or second in self.leads_s
            short_gap_s = _gap_s(own, _STILL_DISAGREEING if was_apart else _DISAGREEING)
            if gap_s := long_leads.gap_s(self._elapsed_s) or short_gap_s:
                gaps_s[first, second] = gap_s
                faults.update((first, second))
            elif len(own) == _COMPARISONS:
                faults.subtract((first, second))
        leads_s, rivals = dict[int, float](), dict[int, int]()
        for pair in sorted(gaps_s, key=lambda pair: -max(faults[k] for k in pair)):
            if leads_s.keys().isdisjoint(pair):
                culprit = self._culprit(pair, gaps_s[pair], faults)
                if culprit is None:
                    culprit = next(
                        (k for k in pair if k in self.leads_s),
                        pair[1] if gaps_s[pair] < 0 else pair[0],
                    )
                    rivals[culprit] = sum(pair) - culprit
                leads_s[culprit] = gaps_s[pair] if culprit == pair[0] else -gaps_s[pair]
        self.leads_s, self.rivals = leads_s, rivals

    def _culprit(self, pair: tuple[int, int], gap_s: float, faults: Counter[int]) -> int | None:
        """Return the radar with more disagreements, or else one that is blamed already, or else what
        the reference clocks say."""
        if faults[pair[0]] != faults[pair[1]]:
            return max(pair, key=faults.__getitem__)
        settled = (k for k in pair if k in self.leads_s and k not in self.rivals)
        return next(settled, self._references.culprit(*pair, gap_s))


def _pair_of(one: _Fix, other: _Fix) -> tuple[int, int]:
    return min(one.radar, other.radar), max(one.radar, other.radar)


def _gap_s(comparisons: deque[_Comparison], fewest: int) -> float:
    """Return the median of the leads that lie significantly to one side, or zero if fewer than `fewest`
    do."""
    for sign in (1, -1):
        leads_s = [c.lead_s for c in comparisons if sign * c.lead_s > _LEAD_SIGMAS * c.sigma_s]
        if len(leads_s) >= fewest:
            return float(statistics.median(leads_s))
    return 0.0
