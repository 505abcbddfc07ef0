"""The live tracks and where they have been, for the page."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from fusion_node.tracking.names import SharedNames
from fusion_node.wire.messages import Track

_POINTS, _STEP_US = 40, 1_500_000
_MOST_SHOWN = 500


@dataclass(slots=True)
class Trail:
    latest: Track
    at: float  # on the node's own clock
    points_m: deque[list[float]] = field(default_factory=lambda: deque(maxlen=_POINTS))
    marked_us: int = -(2**63)

    @property
    def least_span_s(self) -> float:
        """Its points cover at least this long."""
        return 1e-6 * _STEP_US * (len(self.points_m) - 1)


class Trails:
    """The loop writes to this; the web server's threads only read from it."""

    def __init__(self) -> None:
        self.live: dict[int, Trail] = {}
        self.names = SharedNames()

    def note(self, messages: Iterable[Track], now: float) -> None:
        for message in messages:
            self.names.note(message)
            if message.ended:
                self.live.pop(message.track, None)
                continue
            trail = self.live.get(message.track) or self.live.setdefault(
                message.track, Trail(message, now)
            )
            trail.latest, trail.at = message, now
            if message.time_us - trail.marked_us >= _STEP_US:
                trail.points_m.append(message.position_m)
                trail.marked_us = message.time_us

    def shown(self) -> list[tuple[float, Track, list[list[float]]]]:
        # list() copies without letting the loop run in between.
        return [(t.at, t.latest, list(t.points_m)) for t in list(self.live.values())[-_MOST_SHOWN:]]
