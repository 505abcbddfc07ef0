"""What the locator asks of a search."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.initiation.known_clutter import KnownClutter
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Picks, Solved
from fusion_node.model.estimates import EstimatePacker, Results
from fusion_node.model.links import Links
from fusion_node.model.scan import Scan
from fusion_node.solver.model.beam import Vector
from fusion_node.wire.messages import Estimate, MeasuredAngle


class Context(NamedTuple):
    """What a locator and its searches have in common."""

    links: Links
    counters: Counters
    run: int
    clutter: KnownClutter


class EchoSet(msgspec.Struct, gc=False):
    """Echoes that are taken for one target's, and that wait for the solver."""

    dwell: Dwell
    picks: Picks  # in the order in which the solver has them
    # The odds against this set of each of its alternatives, which the solver has next.
    odds: Sequence[float] = ()
    flags: int = 0  # to add to those that the solver finds
    is_published: bool = True  # or else its fix is only for the tracker to weigh
    is_tracked: bool = False  # whether a confirmed track has taken these echoes
    emitter: str | None = None  # the name that they carry
    angles: tuple[MeasuredAngle, ...] = ()  # theirs, once they are solved


class Search(ABC):
    has_rates = False  # whether any report has had them
    # Whether each set of the latest batch is its dwell's only one, with each sensor's first echo, and
    # needs nothing that the solver does not give.
    is_plain = False

    def __init__(self, context: Context, estimator: str, radar: Sequence[str] = ()) -> None:
        self._links, self._counters = context.links, context.counters
        self._network = context.links.network
        self._knows_height = not math.isnan(self._network.known_height_m)
        # Whether its dwells go on while a frame of earlier reports waits. Among radars alone such a
        # delay is rather taken for a wrong clock.
        self.overtakes_frames = self._network.has_own_delays
        self.packer = EstimatePacker(self._network, context.run, estimator, radar)

    @abstractmethod
    def find(self, dwells: list[Dwell], followed: Followed | None) -> list[EchoSet]:
        """Queue each set for the solver. A dwell that has none gets its `failure`."""

    @abstractmethod
    def solve_queued(self) -> Results: ...

    @abstractmethod
    def label(self, echoes: EchoSet, estimate: Estimate, offset_m: float) -> None:
        """Write what the solver does not know, such as whose echoes it had.

        `offset_m` is the offset that it found common to all the paths.
        """

    @abstractmethod
    def scan_of(self, dwell: Dwell, picks: Picks | None = None) -> Scan:
        """All of a located dwell's echoes, or only these."""

    @abstractmethod
    def trusted(self, solved: Solved) -> Solved:
        """The estimates by which the sensors may be judged."""

    def scan_for_tracker(self, dwell: Dwell) -> Scan | None:
        """A located dwell's echoes and fixes, unless the tracker has no use for them."""
        scan = self.scan_of(dwell)
        for fix, picks in dwell.fixes:
            scan.add_fix(fix, picks)
        return scan

    def beam_origin(self, dwell: Dwell) -> Vector:
        """Where the beam of the dwell's `view` begins."""
        own = dwell.reports.get(dwell.transmitter)
        return (own and own.position_m) or self._network.positions_m[dwell.transmitter]

    def drop(self, dwell: Dwell, reason: str, detections: int = 1) -> None:
        dwell.failure, dwell.dropped = dwell.failure or reason, dwell.dropped + detections
        count_loss(self._counters, "detections_dropped", reason, detections)
