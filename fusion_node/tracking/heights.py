"""How much of a stated height's error lasts, and so does not average away.

`stated_height_sigma_m` is the whole error. What successive heights scatter by is taken off it, and
the rest is the deviation of the bias in each track's state.
"""

import math

from fusion_node.filtering.gaussian import HEIGHT_BIAS, update_part
from fusion_node.filtering.imm import states_of
from fusion_node.model.records import Echo
from fusion_node.numerics.jit import kernel
from fusion_node.solver.model.quantities import HEIGHT
from fusion_node.tracking.records import Memory, Store, TrackState, stated_heights

_LEAST_LASTING = 0.05  # of the whole variance
_MOST_STEPS = 2000.0


@kernel
def _learn_scatter(memory: Memory, step: float, variance: float) -> float:
    """From one step between two stated heights whose whole error has this variance. Returns the
    deviation of the part that lasts."""
    memory.height_steps = min(memory.height_steps + 1.0, _MOST_STEPS)
    scatter = min(0.5 * step * step, 9.0 * variance)
    memory.height_scatter += (scatter - memory.height_scatter) / memory.height_steps
    at_least = memory.height_scatter * max(1.0 - math.sqrt(3.0 / memory.height_steps), 0.0)
    return math.sqrt(max(variance - at_least, _LEAST_LASTING * variance))


@kernel
def note_stated_height(store: Store, track: TrackState, echo: Echo) -> None:
    """For a track that has taken an echo with one."""
    memory, scan = store.memory, store.scan
    height, variance = echo.values[HEIGHT], echo.sigmas[HEIGHT] ** 2
    # A step shows the scatter only if the target cannot have climbed much meanwhile.
    greatest_climb = memory.climb_max * (scan.time - track.stated_at)
    if track.stated_at > track.born_at and greatest_climb**2 < 0.25 * variance:
        stated_heights(store).sigma = _learn_scatter(memory, height - track.stated_height, variance)
    track.stated_height, track.stated_at, sigma = height, scan.time, stated_heights(store).sigma
    if sigma < 0.9 * track.bias_sigma:  # add what the narrower prior would have said
        noise = 1.0 / (sigma**-2 - track.bias_sigma**-2)
        for state in states_of(track.modes):
            update_part(state, HEIGHT_BIAS, (1.0, 0.0, 0.0), -state.mean[HEIGHT_BIAS], noise)
        track.bias_sigma = sigma
