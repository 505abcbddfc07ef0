"""What the pairs heard in about one interval of their reports."""

from dataclasses import dataclass, field

from fusion_node.fusion.dwell import Dwell
from fusion_node.wire.messages import Report


@dataclass(slots=True)
class Frame(Dwell):
    """It is this kind's dwell. `reports` has each pair's latest, and `time_us` is their mean."""

    in_order: list[tuple[int, Report]] = field(default_factory=list)  # all, with their pairs
