"""Signs that the data calls for a key which the config lacks."""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.steady import have_stopped
from fusion_node.diagnosis.trails import Trail, Trails
from fusion_node.model.dwell import Dwell, Solved

# One or two things may well stand still.
_MANY_STILL, _STILL_POINTS, _STILL_SIGMAS = 5, 8, 4.0
_SLOW = 0.05  # of the greatest speed
_NOTED, _ENOUGH, _FEWEST_LINKS = 16, 15, 4  # the first is of estimates in a second
_GAP_S, _ALIKE = (0.3, 12.0), 0.05


class _Plot(NamedTuple):
    time_s: float
    position_m: list[float]
    echoes: dict[str, tuple[float, float]]  # by sensor: the path and the rate


class StillTracks:
    """Echoes that never move are clutter."""

    def __init__(self, network: Network, trails: Trails) -> None:
        self._network, self._trails = network, trails

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        """It looks only at the tracks."""

    def problems(self, _: float) -> Iterator[Problem]:
        if self._network.config.targets.speed_min_mps:
            return
        count = sum(map(self._is_still, self._trails.live.values()))
        if count >= _MANY_STILL:
            yield Problem(
                "still_tracks", f"{count} tracks never move, and targets.speed_min_mps is not set."
            )

    def _is_still(self, trail: Trail) -> bool:
        if len(trail.points_m) < _STILL_POINTS:
            return False
        network, covariance = self._network, trail.latest.covariance_m2
        # Angles may leave a height unknown, or a place so vague that a slow target would seem still.
        axes = range(2 if network.has_angles else 3)
        gate_m = _STILL_SIGMAS * math.sqrt(sum(covariance[k][k] for k in axes))
        if network.has_angles and gate_m > _SLOW * network.motion.speed_mps * trail.least_span_s:
            return False
        return math.dist(trail.points_m[0][:2], trail.latest.position_m[:2]) < gate_m


class FoldWatch:
    """Between two plots of a target, each path changes by its mean rate. Folded rates miss that
    change by a multiple of one amount."""

    def __init__(self, network: Network) -> None:
        self._network, self._index = network, {name: i for i, name in enumerate(network.ids)}
        self._plots, self._fresh = deque[_Plot](maxlen=16 * _NOTED), Solved()
        self._gaps_mps = deque[tuple[float, float]](maxlen=200)  # each with when it was seen

    def note(self, _: list[Dwell], solved: Solved) -> None:
        if len(self._fresh) < _NOTED:
            self._fresh += [e for e in solved if e.dwell.detections and e.estimate.velocity_mps]

    def problems(self, now: float) -> Iterator[Problem]:
        for each in self._fresh[:_NOTED]:
            dwell, estimate, echoes = each.dwell, each.estimate, {}
            for echo in estimate.measurements:
                rates = dwell.reports[i := self._index[echo.sensor]].rates_mps
                rate = rates[echo.index] if rates else None
                if rate is not None and echo.path_m and not self._network.folds_mps[i]:
                    echoes[echo.sensor] = echo.path_m, rate
            if len(echoes) >= min(_FEWEST_LINKS, len(self._index)):
                plot = _Plot(estimate.time_us / 1e6, estimate.position_m, echoes)
                self._gaps_mps += ((now, gap) for gap in self._gaps_of(plot))
                self._plots.append(plot)
        self._fresh = []
        if have_stopped(sorted({at for at, _ in self._gaps_mps}), now):
            self._gaps_mps.clear()
        gaps = [gap for at, gap in self._gaps_mps if now - at < 120]
        if len(gaps) >= _ENOUGH:
            usual = statistics.median(gaps)
            if sum(abs(gap - usual) < _ALIKE * usual for gap in gaps) >= max(
                _ENOUGH, len(gaps) / 2
            ):
                message = (
                    f"The rates fold at about {usual:.3g} m/s, and rate_ambiguity_mps is not set."
                )
                yield Problem("folded_rates", message)

    def _gaps_of(self, plot: _Plot) -> Iterator[float]:
        """The least gap that is more than twice any of the rates, as only a fold's can be."""
        fastest = self._network.motion.speed_mps
        for earlier in reversed(self._plots):
            since_s = plot.time_s - earlier.time_s
            is_near = math.dist(plot.position_m[:2], earlier.position_m[:2]) < fastest * since_s
            if is_near and _GAP_S[0] < since_s < _GAP_S[1]:
                pairs = [
                    (*own, *earlier.echoes[k])
                    for k, own in plot.echoes.items()
                    if k in earlier.echoes
                ]
                most = max((abs(rate) for _, rate, _, _ in pairs), default=0.0)
                steady = [pair for pair in pairs if abs(pair[1] - pair[3]) < 0.3 * most]
                gaps = [abs((a - b) / since_s - (u + v) / 2) for a, u, b, v in steady]
                if len(steady) >= 3 and (wide := [gap for gap in gaps if gap > 1.9 * most]):
                    yield min(wide)
                return
