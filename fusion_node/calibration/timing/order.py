"""Sources whose times are over a second apart, as the order of their dwells shows.

A dwell that comes long after a later one of another source proves that the two disagree. Either
clock may be off, or that dwell's reports may have been slow; the tracker can use neither.
"""

from dataclasses import dataclass

from fusion_node.calibration.timing.references import ReferenceClocks
from fusion_node.model.dwell import Dwell
from fusion_node.tracking.clock import LATE_US

# A source has stopped once the others have gone on for this long, and for so many of its steps.
_LEAST_PATIENCE_US, _PATIENCE_STEPS = 2_000_000, 8.0
_STEP_GAIN = 0.25


@dataclass(slots=True)
class _Source:
    latest_us: int
    step_us: float = 0.0  # its usual one
    heard_at_us: float = 0.0  # in elapsed time
    leapt_at_us: float = -1.0
    lead_us: int | None = None  # over the others, while it is out of step
    dwells_out: int = 0  # in a row

    @property
    def patience_us(self) -> float:
        return max(_PATIENCE_STEPS * self.step_us, _LEAST_PATIENCE_US)


class OrderWatch:
    """Its elapsed time is the sum of the sources' steps with their leaps left out, so no wrong clock
    can rush it."""

    def __init__(self, references: ReferenceClocks) -> None:
        self._references = references
        self._sources: dict[int, _Source] = {}
        self._leader: int | None = None  # of those in step, the one with the latest time
        self._elapsed_us = 0.0

    def leads_s(self, fewest_dwells: int) -> dict[int, float]:
        """Return the lead of each source that has been out of step for so many dwells, and is still
        heard."""
        return {
            k: 1e-6 * own.lead_us
            for k, own in self._sources.items()
            if own.lead_us is not None and own.dwells_out >= fewest_dwells and self._is_live(own)
        }

    def is_in_step(self, dwell: Dwell) -> bool:
        """Say whether a dwell's time agrees with the other sources'. Call it for each dwell, in the
        order of their closing."""
        k = dwell.transmitter
        # To have waited in the join for a missing report says nothing of its clock.
        own = self._advance(k, dwell.time_us + round(1e6 * (dwell.closed_at - dwell.opened_at)))
        self._references.note(dwell, own.lead_us is None)
        while (leader := self._leader_beside(k)) is not None:
            other = self._sources[leader]
            lead_us = own.latest_us - other.latest_us
            if own.lead_us is not None and abs(lead_us) > LATE_US / 2 + other.step_us:
                own.lead_us = lead_us
            elif lead_us >= -LATE_US:
                own.lead_us = None
                self._leader = k if lead_us > 0 else leader
            elif self._culprit(k, leader) == k:
                own.lead_us = lead_us
            else:
                other.lead_us = -lead_us
                continue
            break
        else:
            own.lead_us, self._leader = None, k
        if own.lead_us is None:
            own.dwells_out = 0
        else:
            own.dwells_out += 1
        return own.lead_us is None

    def _advance(self, k: int, time_us: int) -> _Source:
        """Move a source's time on to this, and the elapsed time with it."""
        own = self._sources.setdefault(k, _Source(time_us, heard_at_us=self._elapsed_us))
        step_us, own.latest_us = time_us - own.latest_us, time_us
        if own.step_us and not -LATE_US <= step_us <= LATE_US + 2 * own.step_us:
            own.leapt_at_us = self._elapsed_us
        step_us = min(max(step_us, 0), round(own.patience_us / 2))
        own.step_us += _STEP_GAIN * (step_us - own.step_us)
        own.heard_at_us = self._elapsed_us = max(self._elapsed_us, own.heard_at_us + step_us)
        return own

    def _is_live(self, source: _Source) -> bool:
        return self._elapsed_us - source.heard_at_us <= source.patience_us

    def _leader_beside(self, k: int) -> int | None:
        """Return the source with the latest time, among the others that are in step and still heard."""
        leader = self._leader
        if leader is not None and leader != k and self._is_trusted(self._sources[leader]):
            return leader
        trusted = (n for n, own in self._sources.items() if n != k and self._is_trusted(own))
        return max(trusted, key=lambda n: self._sources[n].latest_us, default=None)

    def _is_trusted(self, source: _Source) -> bool:
        return source.lead_us is None and self._is_live(source)

    def _culprit(self, behind: int, ahead: int) -> int:
        """Return which of two sources is wrong.

        It is the one with fewer sources on its side. A tie goes to the reference clocks, then against
        the one that leapt last, and then against the one that is ahead.
        """
        first, second = self._sources[behind], self._sources[ahead]
        middle_us = (first.latest_us + second.latest_us) / 2
        votes = sum(
            1 if own.latest_us > middle_us else -1
            for own in self._sources.values()
            if self._is_live(own)
        )
        if votes:
            return behind if votes > 0 else ahead
        culprit = self._references.culprit(
            behind, ahead, 1e-6 * (second.latest_us - first.latest_us)
        )
        if culprit is not None:
            return culprit
        return behind if first.leapt_at_us > second.leapt_at_us else ahead
