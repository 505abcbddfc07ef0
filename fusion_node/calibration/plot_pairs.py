"""Pair a radar's plots with other sensors' fixes of the same targets.

A plot alone has nothing to spare, so it says nothing of its radar. Radars that disagree give one aircraft
two tracks, so a pair is not sought in one track. It is two fixes that lie as near each other as a
misalignment allows, whose tracks have the same velocity, with no other track near.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import samples as row
from fusion_node.calibration.samples import Sample
from fusion_node.calibration.sampling import Sampler
from fusion_node.config.network import Network
from fusion_node.model.dwell import Located, Solved
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION
from fusion_node.wire.messages import Track

# The deviation of the gap between two radars' pictures that is allowed for, as a share of the range.
_MISALIGNMENT = math.radians(1.0)
_GATE = 9.2  # A true pair passes this χ² in two dimensions 99 times in a hundred.
_MOST_WAITING, _MOST_KEPT = 64, 1024
_LONGEST_LAG_SHARE = 0.6  # of the longest time between a radar's looks


class _Seen(NamedTuple):
    """A fix, with what its track knows. The vectors are horizontal."""

    located: Located
    source: int  # the index of its radar, or -1 for the other sensors together
    time_s: float
    position_m: Floats
    spread_m2: Floats
    track: Track


def _chi2(gaps: Floats, spreads: Floats) -> Floats:
    return np.asarray((gaps * np.linalg.solve(spreads, gaps[..., None])[..., 0]).sum(axis=-1))


class PlotPairs:
    def __init__(self, network: Network, sampler: Sampler) -> None:
        self._network, self._sampler = network, sampler
        self._radars = {network.ids[k]: k for k in network.plot_radars}
        self._longest_lag_s = _LONGEST_LAG_SHARE * max(network.scan_periods_s.values(), default=1.0)
        self._waiting: Solved = []
        self._seen: deque[_Seen] = deque(maxlen=_MOST_KEPT)

    def offer(self, solved: Solved) -> None:
        self._waiting += solved[: _MOST_WAITING - len(self._waiting)]

    def samples(self, tracks: Iterable[Track]) -> list[Sample]:
        """Of the pairs that the fixes since the last call complete. No fix is in two."""
        waiting, self._waiting, samples = self._waiting, [], []
        for fix in self._with_tracks(waiting, list(tracks)):
            while self._seen and abs(fix.time_s - self._seen[0].time_s) > self._longest_lag_s:
                self._seen.popleft()
            if (k := self._partner_of(fix)) is None:
                self._seen.append(fix)
            else:
                samples.append(self._sample(fix, self._seen[k]))
                del self._seen[k]
        return samples

    def _with_tracks(self, solved: Solved, tracks: Sequence[Track]) -> Iterable[_Seen]:
        """Each fix that is in the gate of a track which its sensor feeds."""
        if not (solved and tracks):
            return
        states = np.array(
            [[*t.position_m[:2], *t.velocity_mps[:2], t.time_us / 1e6] for t in tracks]
        )
        spreads = np.array([t.covariance_m2 for t in tracks])[:, :2, :2]
        for located in solved:
            estimate = located.estimate
            name = (estimate.measurements or estimate.angles)[0].sensor
            time_s, position_m = estimate.time_us / 1e6, np.array(estimate.posterior_mean_m[:2])
            spread_m2 = np.array(estimate.posterior_covariance_m2)[:2, :2]
            gaps_m = states[:, :2] + states[:, 2:4] * (time_s - states[:, 4:]) - position_m
            chi2 = _chi2(gaps_m, spreads + spread_m2)
            if chi2[k := int(chi2.argmin())] < _GATE and name in tracks[k].sensors:
                source = self._radars.get(name, -1)
                if source >= 0:
                    range_m = math.dist(position_m, self._network.positions_m[source][:2])
                    spread_m2 = spread_m2 + np.eye(2) * (_MISALIGNMENT * range_m) ** 2
                yield _Seen(located, source, time_s, position_m, spread_m2, tracks[k])

    def _partner_of(self, fix: _Seen) -> int | None:
        """Its place among those that were seen."""
        places = [k for k, other in enumerate(self._seen) if other.source != fix.source]
        if not places:
            return None
        others, velocity_mps = [self._seen[k] for k in places], np.array(fix.track.velocity_mps[:2])
        lags_s = fix.time_s - np.array([other.time_s for other in others])
        gaps_m = fix.position_m - lags_s[:, None] * velocity_mps - [o.position_m for o in others]
        chi2 = _chi2(gaps_m, fix.spread_m2 + [other.spread_m2 for other in others])
        near = [k for k in np.flatnonzero(chi2 < _GATE) if _fly_alike(fix.track, others[k].track)]
        if len({(others[k].source, others[k].track.track) for k in near}) > len(
            {others[k].source for k in near}
        ):
            return None
        return places[min(near, key=lambda k: abs(lags_s[k]))] if near else None

    def _sample(self, fix: _Seen, other: _Seen) -> Sample:
        """At the time of the first. To move the other's sites is the same as to move its target."""
        sample, lag_s = self._sampler.of_fix(fix.located), fix.time_s - other.time_s
        rows = np.reshape(self._sampler.of_fix(other.located).values, (-1, row.COLUMNS))
        rows = rows[rows[:, row.SENSOR] != row.NOBODY]
        travel_m = lag_s * np.array([*fix.track.velocity_mps[:2], 0.0])
        rows[:, row.SITE] += travel_m
        rows[:, row.SOURCE] += travel_m
        covariance = fix.track.state_covariance
        doubt_m = abs(lag_s) * math.sqrt((covariance[3][3] + covariance[4][4]) / 2)
        ranges_m = np.linalg.norm(rows[:, row.SITE] - sample.target_m, axis=1)
        is_angle = np.isin(rows[:, row.QUANTITY], (AZIMUTH, ELEVATION))
        added = np.where(is_angle, doubt_m / (ranges_m + doubt_m + 1e-9), 2 * doubt_m)
        rows[:, row.SIGMA] = np.hypot(rows[:, row.SIGMA], added)
        return sample._replace(values=sample.values + rows.ravel().tolist())


def _fly_alike(track: Track, other: Track) -> bool:
    gap_mps = np.subtract(track.velocity_mps[:2], other.velocity_mps[:2])
    spread = np.add(track.state_covariance, other.state_covariance)[3:5, 3:5]
    spread += np.eye(2) * (_MISALIGNMENT * math.hypot(*track.velocity_mps[:2])) ** 2
    return bool(_chi2(gap_mps, spread) < _GATE)
