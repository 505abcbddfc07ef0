"""When a stream of reports counts as silent, and when as one that comes and goes."""

import math
from collections import deque

from fusion_node.config.network import Network

# A radar reports every dwell, but the receivers of emitters may hear nothing for a while.
_RADAR_PATIENCE_S, _RADAR_PERIODS = 2.5, 3
_LISTENER_PATIENCE_S = 5.0, 60.0  # at least, and at most
_MOST_TURNS = 6  # A lone target that is seen in nine turns of ten misses six once in a million.
# The chance that a listener's pause is taken for a silence, if its reports come at random.
_FALSE_ALARM = 1e-5
_RATE_MEMORY_S = 60.0
# The chance that a listener which works is called silent for missing what the others hear.
_FALSE_ALARM_BESIDE_OTHERS = 1e-4
_REMEMBERED_ABSENCES = 8
# So many silences within so long make a stream one that comes and goes.
_MANY_SILENCES, _SILENCES_MEMORY_S = 3, 600.0
# It is called that until it has gone on for twice as long as between its silences, or for this long.
_STEADY_S = 20.0


def idlers(network: Network) -> list[bool]:
    """Whether each sensor may have nothing to report. A link of one leg sends nothing out, so it waits
    for an emitter, and a radar that turns reports only its plots."""
    return [legs == 1 or i in network.scan_periods_s for i, legs in enumerate(network.legs_of)]


class Attendance:
    """How reliably a listener is heard in the seconds in which the others are.

    Its chance of missing such a second is unknown, and has Jeffreys' prior. After it was heard in h
    of them and missed m, it misses k in a row with the chance ∏ (m + ½ + j) / (h + m + 1 + j), j < k.
    """

    def __init__(self) -> None:
        self._heard = self._missed = 0.0  # seconds, of which the older count less
        self._missed_in_a_row, self._chance = 0, 1.0
        self._absences = deque[int](maxlen=_REMEMBERED_ABSENCES)  # the runs of misses that ended

    def note(self, is_heard: bool, are_others_heard: bool) -> None:
        run = self._missed_in_a_row
        if is_heard:
            kept = math.exp(-(run + are_others_heard) / _RATE_MEMORY_S)
            self._heard = kept * self._heard + are_others_heard
            self._missed = kept * self._missed + run
            if run:
                self._absences.append(run)
            self._missed_in_a_row, self._chance = 0, 1.0
        elif are_others_heard:
            self._chance *= (self._missed + 0.5 + run) / (self._heard + self._missed + 1 + run)
            self._missed_in_a_row += 1

    @property
    def is_missed(self) -> bool:
        """A listener that goes out of range misses seconds in runs, and not independently. So this
        run must also be twice as long as any from which it has lately come back."""
        return (
            self._heard > self._missed
            and self._chance < _FALSE_ALARM_BESIDE_OTHERS
            and self._missed_in_a_row > 2 * max(self._absences, default=0)
        )


class Silences:
    """Of one sensor, or of all the traffic. The wait for the first report is no silence."""

    def __init__(self, started_at: float, may_idle: bool, turn_s: float = 0.0) -> None:
        """A radar that turns may idle, and its reports come in bursts that are `turn_s` apart."""
        least_s, most_s = _LISTENER_PATIENCE_S
        self._least_s = max(least_s, _RADAR_PERIODS * turn_s)
        self._most_s = max(most_s, _MOST_TURNS * turn_s)
        self._may_idle, self._started_at = may_idle, started_at
        self._heard_at, self._count, self._looked_at = -math.inf, 0, started_at
        self._reports = self._reporting_s = 0.0  # of late, leaving out its silences
        self._ended: deque[tuple[float, float]] = deque(maxlen=_MANY_SILENCES)  # starts and ends
        self._attendance = Attendance()
        self.is_silent = False

    def has_news(self, count: int) -> bool:
        """Whether this count of its reports has grown since the last update."""
        return count > self._count

    def update(
        self,
        now: float,
        heard_at: float,
        count: int,
        period_s: float,
        are_others_heard: bool = False,
    ) -> None:
        """`count` is of its reports so far, and `period_s` is the time between the radar's dwells."""
        if self._may_idle:
            self._attendance.note(self.has_news(count), are_others_heard)
        if self.has_news(count):
            if self._count:
                self._note_reports(count - self._count, heard_at)
            self._heard_at, self._count = heard_at, count
        pause_s = now - max(self._heard_at, self._started_at)
        self.is_silent = pause_s > self.patience_s(period_s) or (
            pause_s > self._least_s and self._attendance.is_missed
        )
        self._looked_at = now

    def patience_s(self, period_s: float) -> float:
        """After n reports in a time T, a pause outlasts t with the chance (T / (T + t))ⁿ."""
        least_s, most_s = self._least_s, self._most_s
        if not self._may_idle:
            return max(_RADAR_PATIENCE_S, _RADAR_PERIODS * period_s)
        if self._reports < 1:
            return most_s
        usual_s = self._reporting_s * (_FALSE_ALARM ** (-1 / self._reports) - 1)
        return min(max(usual_s, least_s), most_s)

    def comes_and_goes(self, now: float, period_s: float) -> bool:
        """A listener that is seldom heard at the best of times does not."""
        patience_s = self.patience_s(period_s)
        silences = [
            (start, end)
            for start, end in self._ended
            if end - start > patience_s and now - end < _SILENCES_MEMORY_S
        ]
        if len(silences) < _MANY_SILENCES or patience_s == self._most_s:
            return False
        between_s = silences[-1][0] - silences[-2][1]
        return self.is_silent or now - silences[-1][1] < min(2 * between_s, _STEADY_S)

    def _note_reports(self, count: int, heard_at: float) -> None:
        since_s = max(heard_at - self._heard_at, 0.0)
        if self.is_silent:
            self._ended.append((self._heard_at, self._looked_at))
            if count > 1:  # else its reports may simply have become rare
                return
        kept = math.exp(-since_s / _RATE_MEMORY_S)
        self._reports = kept * self._reports + count
        self._reporting_s = kept * self._reporting_s + since_s
