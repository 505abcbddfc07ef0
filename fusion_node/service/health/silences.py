"""When a stream of reports counts as silent, and when as one that comes and goes."""

import math
from collections import deque

# A radar reports every dwell, but the receivers of emitters may hear nothing for a while.
_RADAR_PATIENCE_S, _RADAR_PERIODS = 2.5, 3
_LISTENER_PATIENCE_S = 5.0, 60.0  # at least, and at most
# The chance that a listener's pause is taken for a silence, if its reports come at random.
_FALSE_ALARM = 1e-5
_RATE_MEMORY_S = 60.0
# So many silences within so long make a stream one that comes and goes.
_MANY_SILENCES, _SILENCES_MEMORY_S = 3, 600.0
# It is called that until it has gone on for twice as long as between its silences, or for this long.
_STEADY_S = 20.0


class Silences:
    """Of one sensor, or of all the traffic. The wait for the first report is no silence."""

    def __init__(self, started_at: float, may_idle: bool) -> None:
        self._may_idle, self._started_at = may_idle, started_at
        self._heard_at, self._count, self._looked_at = -math.inf, 0, started_at
        self._reports = self._reporting_s = 0.0  # of late, leaving out its silences
        self._ended: deque[tuple[float, float]] = deque(maxlen=_MANY_SILENCES)  # starts and ends
        self.is_silent = False

    def update(self, now: float, heard_at: float, count: int, period_s: float) -> None:
        """`count` is of its reports so far, and `period_s` is the time between the radar's dwells."""
        if count > self._count:
            if self._count:
                self._note_reports(count - self._count, heard_at)
            self._heard_at, self._count = heard_at, count
        self.is_silent = now - max(self._heard_at, self._started_at) > self.patience_s(period_s)
        self._looked_at = now

    def patience_s(self, period_s: float) -> float:
        """After n reports in a time T, a pause outlasts t with the chance (T / (T + t))ⁿ."""
        least_s, most_s = _LISTENER_PATIENCE_S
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
        if len(silences) < _MANY_SILENCES or patience_s == _LISTENER_PATIENCE_S[1]:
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
