"""What the tracker has made of a detection. Importing this does not load numba."""

from collections.abc import Sequence
from typing import NamedTuple

from fusion_node.numerics.arrays import Floats


class Assignment(NamedTuple):
    """A detection, the track that has taken it, and the probability that they belong together."""

    time_us: int  # of the detection's scan
    sensor: int
    detection: int  # its index in that sensor's report
    # The track's, for all its life; 0 where several tracks have a share and none the most.
    serial: int
    number: int  # under which the track is published; 0 while it is tentative
    slot: int  # where the tracker keeps it, until the scan's frame or dwell is complete
    probability: float
    reserved: float  # that it is any older track's; less where that track may be a ghost
    starts_track: bool  # whether it is of the fix from which the track began


class Followed(NamedTuple):
    """What the tracks have taken of a frame, before that is searched for new targets."""

    assignments: Sequence[Assignment]
    positions_m: Floats  # of the tracks, by their slots
