"""Decide which of two sources whose times disagree is wrong, by the node's own clocks.

Their reports alone cannot say. A source's lead is its reported time less the true one.
"""

import statistics
from collections import defaultdict, deque
from collections.abc import Callable

from fusion_node.model.dwell import Dwell

_REMEMBERED_S = 300


class ReferenceClocks:
    """The node has two: the time of day, and the monotonic clock by which it sees dwells arrive.

    A source is a radar, by its transmitter's index, or all the links that are joined into frames.
    """

    def __init__(self) -> None:
        # What to add to a dwell's `opened_at` for the Unix time; only a live node knows it.
        self.unix_offset_s: Callable[[], float] | None = None
        self._leads_s: dict[int, float] = {}  # of each source's latest time over its arrival
        self._earlier_leads_s = defaultdict[int, deque[float]](lambda: deque(maxlen=_REMEMBERED_S))
        self._sampled_at: dict[int, float] = {}

    def note(self, dwell: Dwell, is_trusted: bool) -> None:
        """Note a dwell's lead over its arrival, and once a second keep that of a trusted source."""
        source = dwell.transmitter
        self._leads_s[source] = lead_s = 1e-6 * dwell.time_us - dwell.opened_at
        if is_trusted and dwell.opened_at - self._sampled_at.get(source, -1e300) >= 1.0:
            self._sampled_at[source] = dwell.opened_at
            self._earlier_leads_s[source].append(lead_s)

    def culprit(self, first: int, second: int, gap_s: float) -> int | None:
        """Return the source that is off from the time of day, or else the one whose lead has changed.

        It is None if neither reference singles out one of the two.
        """
        for reference_s in (self._time_of_day_s, self._usual_lead_s):
            errors_s = {k: abs(self._leads_s[k] - reference_s(k)) for k in (first, second)}
            if min(errors_s.values()) < abs(gap_s) / 2 < max(errors_s.values()):
                return max(errors_s, key=errors_s.__getitem__)
        return None

    def _time_of_day_s(self, _: int) -> float:
        return self.unix_offset_s() if self.unix_offset_s else float("inf")

    def _usual_lead_s(self, source: int) -> float:
        """Return a source's median lead over the older half of its record, since a fault takes some
        seconds to find."""
        leads_s = list(self._earlier_leads_s[source]) or [self._leads_s[source]]
        return statistics.median_low(leads_s[: (len(leads_s) + 1) // 2])
