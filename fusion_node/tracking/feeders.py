"""Which sensors have fed a track, and when."""

from typing import Annotated

from fusion_node.model.records import MISS, MOST_LINKS
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Record


class Feeders(Record):
    """A sensor's place is its index modulo their number, so in a larger network one may hide another."""

    sensors: Annotated[Integers, MOST_LINKS]  # one more than each one's index, or zero
    times: Annotated[Floats, MOST_LINKS]


@kernel
def note_feeder(feeders: Feeders, sensor: int, time: float) -> None:
    feeders.sensors[sensor % MOST_LINKS], feeders.times[sensor % MOST_LINKS] = sensor + 1, time


@kernel
def has_fed_since(feeders: Feeders, sensor: int, time: float) -> bool:
    place = sensor % MOST_LINKS
    return bool(feeders.sensors[place] == sensor + 1 and feeders.times[place] > time)


@kernel
def list_feeders(feeders: Feeders, since: float, sensors: Integers) -> None:
    """Write the index of each that has fed it since then at its place, and MISS at the others."""
    for place in range(MOST_LINKS):
        sensors[place] = feeders.sensors[place] - 1 if feeders.times[place] > since else MISS
