"""Why a clock is not synchronised, in words."""

from collections.abc import Iterator

from fusion_node.calibration.clocks import acquisition
from fusion_node.calibration.clocks.synchroniser import DOUBTED, STALE, Synchroniser
from fusion_node.calibration.clocks.wraps import Unwrapper, WrapWatch
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import printable

_PATIENCE_S = 5.0  # a clock takes a few seconds to find at best
_REASONS = {
    acquisition.UNHEARD: "it has heard no beacon, of [[beacons]] or with beacon_positions_m",
    acquisition.UNLINKED: "no synchronised receiver has heard its beacons within clocks.offset_max_s of it",
    acquisition.TOO_FEW: f"it shares fewer than {acquisition.FEWEST_PINGS} beacons' pings with the others",
    acquisition.DISAGREE: "its beacons give offsets that disagree, so its site or its timing is wrong",
    acquisition.AMBIGUOUS: "its pings fit several offsets; lower clocks.offset_max_s, or name them",
    DOUBTED: "it has just missed its beacons, and may have stepped",
    STALE: "it has shared no beacon for too long, and may have drifted",
}


def wrap_faults(network: Network, watch: WrapWatch, unwrapper: Unwrapper) -> Iterator[Problem]:
    for i, (name, stated_s) in enumerate(zip(network.ids, network.counter_periods_s, strict=True)):
        seen_s = watch.periods_s.get(i)
        wraps = f"The counter of {name} wraps about every {seen_s or 0:.3g} s"
        if seen_s and not stated_s:
            message = f"{wraps}, and it has no counter_period_s."
        elif stated_s and watch.rules_out(i, stated_s):
            message = f"{wraps}, but its counter_period_s is {stated_s:g}."
        elif unwrapper.is_lost(i):
            message = (
                f"The counter_period_s of {name}, {stated_s:g} s, is too short to unwrap: its arrivals "
                "must come in order, and less than half a period apart."
            )
        else:
            continue
        yield Problem("wrapping_counter", message, name)


def clock_faults(network: Network, clocks: Synchroniser) -> Iterator[Problem]:
    if clocks.keeper and (
        wraps := list(wrap_faults(network, clocks.wrap_watch, clocks.keeper.unwrapper))
    ):
        yield from wraps  # Each wrap also loses the clock, and makes its beacons miss.
        return
    for i, reason in clocks.troubles(_PATIENCE_S).items():
        message = f"The clock of {network.ids[i]} is not synchronised: {_REASONS[reason]}."
        yield Problem("unsynchronised", message, network.ids[i])
    # Among aircraft some always state a poor place, and nobody can mend them.
    faulty = (
        [name for name in clocks.keeper.beacons.faulty if name in network.beacons_m]
        if clocks.keeper
        else []
    )
    if faulty:
        yield Problem(
            "lying_beacon",
            f"The arrivals of the beacon {printable(', '.join(faulty))} do not fit its place.",
        )
