"""Wrong clocks in words; and the search for an emitter's receiver whose clock is off, even by hours."""

import math
import statistics
from collections.abc import Iterator

import numpy as np

from fusion_node.calibration.timing.watch import WrongClock
from fusion_node.config.network import NO_TRANSMITTER, Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.fusion.sensors import SensorLog

_EVERY_S, _MOST_SUSPECTS, _WITNESSES = 10.0, 8, 3
_FEWEST, _MATCHED_SHARE, _ODDS = 5, 0.3, 3.0


def wrong_clock(name: str, gap_s: float) -> Problem:
    hours = f" ({gap_s / 3600:+.2f} h)" if abs(gap_s) > 900 else ""
    size = f"{gap_s:+,.0f}" if abs(gap_s) > 900 else f"{gap_s:+.4g}"
    return Problem(
        "wrong_clock",
        f"The clock of {name} is off by about {size} s{hours} from the others'.",
        name,
    )


def wrong_clocks_of(network: Network, clocks: list[WrongClock]) -> Iterator[Problem]:
    for sensor, lead_s, rival, may_be_slow in clocks:
        is_of_all_links = sensor == NO_TRANSMITTER
        name = network.ids[network.groups[sensor][0] if is_of_all_links else sensor]
        message = wrong_clock(name, lead_s).message
        if is_of_all_links:
            message += " So are those of all other links that are of no radar."
        if may_be_slow:
            message += " Reports that take that long to come would look the same."
        if rival is not None:
            message += _of_rival(network.ids[rival])
        yield Problem("wrong_clock", f"{message} The tracks do without it meanwhile.", name)


def clocks_apart(network: Network, leads_s: dict[int, float]) -> Iterator[Problem]:
    """Of sensors whose rows in a table share no time with most others'. A whole radar is one problem."""
    radars = [radar.sensors for radar in network.radars]
    whole = [own for own in radars if len(radars) > 1 and all(i in leads_s for i in own)]
    for own in whole:
        radar, lead_s, doubt = own[0], leads_s[own[0]], ""
        if len(network.groups) == 2 and len(whole) == 1:
            (rival,) = (other[0] for other in radars if other[0] != radar)
            if lead_s < 0:  # As in a live node, the one that is ahead is blamed.
                radar, rival, lead_s = rival, radar, -lead_s
            doubt = _of_rival(network.ids[rival])
        name = network.ids[radar]
        yield Problem("wrong_clock", wrong_clock(name, lead_s).message + doubt, name)
    for i, lead_s in leads_s.items():
        if not any(i in own for own in whole):
            yield wrong_clock(network.ids[i], lead_s)


def _of_rival(name: str) -> str:
    return f" The opposite error in {name} would look the same."


class WrongClocks:
    """Such a receiver's arrivals are the others', shifted."""

    def __init__(self, network: Network, sensors: list[SensorLog]) -> None:
        self._sensors = [
            s
            for s in sensors
            if network.shares_offset[s.index] and network.clock_of[s.index] == network.shared_clock
        ]
        self._window_us = 2e6 * (network.span_m + 10 * max(network.sigmas_m)) / network.speed_mps
        self._found, self._looked_at = list[Problem](), -math.inf
        self._before = dict.fromkeys(range(len(sensors)), (0, 0))

    def problems(self, now: float) -> list[Problem]:
        if now - self._looked_at < _EVERY_S:
            return self._found
        heard = [s for s in self._sensors if len(s.recent_us) >= _FEWEST]
        suspects = [
            s
            for s in heard
            if 2 * (s.joined - self._before[s.index][0]) < s.reports - self._before[s.index][1]
        ]
        self._before |= {s.index: (s.joined, s.reports) for s in heard}
        heard.sort(key=lambda sensor: -sensor.joined)
        self._found, self._looked_at = [], now
        for sensor in sorted(suspects, key=lambda sensor: sensor.joined)[:_MOST_SUSPECTS]:
            others = [other for other in heard if other is not sensor][:_WITNESSES]
            gaps_s = [gap for other in others if (gap := self._gap_s(sensor, other)) is not None]
            if len(gaps_s) > max(len(others) / 2, 1):
                self._found.append(wrong_clock(sensor.id, statistics.median(gaps_s)))
        return self._found

    def _gap_s(self, sensor: SensorLog, other: SensorLog) -> float | None:
        """The shift that matches most of their arrivals, if that is far more than none does."""
        gaps = np.sort(
            np.subtract.outer(*(np.array(s.recent_us, float) for s in (sensor, other))), None
        )
        counts = np.searchsorted(gaps, gaps + self._window_us) - np.arange(len(gaps))
        best, unshifted = int(counts.argmax()), np.count_nonzero(abs(gaps) < self._window_us / 2)
        least = _MATCHED_SHARE * min(len(sensor.recent_us), len(other.recent_us))
        if counts[best] < max(_FEWEST, least, _ODDS * unshifted):
            return None
        return float(gaps[best + counts[best] // 2]) / 1e6
