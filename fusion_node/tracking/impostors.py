"""What lasts and is no target: late copies of one, and things that are too slow."""

import math

from fusion_node.filtering.gaussian import POSITION, VELOCITY, block
from fusion_node.model.records import MANY
from fusion_node.numerics.arrays import Record
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    clamp,
    dot,
    form,
    moved,
    norm,
    put_vector,
    trace,
    unit,
    vector_at,
)
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.scene import place
from fusion_node.tracking.records import LIFE, Store

# In an echo's deviations: how much longer a copy's path may be, and how far its rate may differ.
_COPY_PATH_SIGMAS, _COPY_RATE_SIGMAS = 200.0, 6.0
# As log odds: that a track is heard as a target is; that it is not; and the most of either.
_HEARD, _FAINT, _MOST_FAINT = math.log(100.0), math.log(1e4), 12.0
_UNKNOWNS, _MOST_COPY_SPANS = 3, 0.5
_USUAL_TURN = 0.3  # of the greatest acceleration
_POINT_GAIN = 4.0  # the density of a point's echoes at their peak, over their mean in a finest cell


@kernel
def is_moving(track: Record) -> bool:
    return bool(norm(vector_at(track.velocity, 0)) > 2.0 * track.speed_spread)


@kernel
def is_too_slow(memory: Record, track: Record) -> bool:
    fastest = norm(vector_at(track.velocity, 0)) + track.speed_spread
    return bool(not track.number and fastest < memory.speed_min)


@kernel
def weight_as_clutter(memory: Record, track: Record, echo: Record) -> float:
    """What an echo counts for in the clutter map, though this track has taken it."""
    if is_too_slow(memory, track):
        return 1.0
    # Two masts' echoes fit a ghost that moves along both paths. It must not hide them.
    is_still = abs(echo.rate) < 3.0 * echo.rate_sigma
    return _POINT_GAIN if is_still and track.unchecked > 0 and is_moving(track) else 0.0


@kernel
def weigh_faintness(scan: Record, track: Record, hits: float) -> None:
    """Wald's test of whether the links hear a track as often as a target, or half as often."""
    miss = 0.0
    for link in scan.links[: scan.link_count]:
        miss += math.exp(link.log_miss) / scan.link_count
    step = (scan.link_count - hits) * math.log(0.5 * (1.0 + miss) / miss) - hits * math.log(2.0)
    track.faintness = clamp(track.faintness + step, -_MOST_FAINT, _MOST_FAINT)


@kernel
def _path_and_rate(link: Record, track: Record, time: float) -> tuple[float, float]:
    velocity = vector_at(track.velocity, 0)
    point = moved(vector_at(track.position, 0), time - track.time, velocity)
    first, second = moved(point, -1.0, place(link)), moved(point, -1.0, transmitter_of(link))
    return norm(first) + norm(second), dot(moved(unit(first), 1.0, unit(second)), velocity)


@kernel
def _trails(store: Store, track: Record, other: Record) -> bool:
    """Whether three of a track's paths are another's or a little longer, at the same rates."""
    count, dt = 0, abs(track.time - other.time)
    change = other.speed_spread + _USUAL_TURN * store.memory.acceleration_max * dt
    for link in store.scan.links[: store.scan.link_count]:
        path, rate = _path_and_rate(link, track, track.time)
        first, their_rate = _path_and_rate(link, other, track.time)
        sensor = store.sensors[link.sensor]
        slack = 3.0 * sensor.sigma + change * dt
        is_late = -slack < path - first < _COPY_PATH_SIGMAS * sensor.sigma + slack
        gap = abs(rate - their_rate)
        count += (
            is_late and gap < _COPY_RATE_SIGMAS * sensor.rate_sigma + change + track.speed_spread
        )
    return count >= _UNKNOWNS


@kernel
def is_copy(store: Store, track: Record) -> bool:
    """A reflector near a site repeats a target's echo a little later, and some of those copies fit
    a place. So does a wingman; but the links hear that as often as any target.

    A tentative track must show that it is heard so, and a confirmed one that it is not.
    """
    # In a network that is small beside the reach of a copy, as in a room, many targets trail.
    if _COPY_PATH_SIGMAS * store.sensors[0].sigma > _MOST_COPY_SPANS * store.scan.scene.size:
        return False
    if store.scan.emitter != MANY or track.faintness < (_FAINT if track.number else -_HEARD):
        return False
    for other in store.tracks[: store.memory.count]:
        is_better = other.faintness < track.faintness and other.existence > LIFE.confirmed
        if is_better and not other.is_over and _trails(store, track, other):
            return True
    return False


@kernel
def note_travel(store: Store, track: Record, state: Record) -> None:
    """Rates are not enough, for a turbine's blades have them. The track must have come the way."""
    least, since = store.memory.speed_min, track.time - track.marked
    point, spread = vector_at(state.mean, POSITION), block(state, POSITION, POSITION)
    up, way = height_of(store.scan.scene, point)[1], moved(point, -1.0, vector_at(track.mark, 0))
    variance = abs(trace(spread) - form(spread, up))
    level = norm(moved(way, -dot(way, up), up))
    sigma = math.sqrt(variance + track.mark_variance)
    velocity, doubt = vector_at(state.mean, VELOCITY), block(state, VELOCITY, VELOCITY)
    ahead = moved(velocity, -dot(velocity, up), up)
    is_fast = norm(ahead) - 2.0 * math.sqrt(abs(form(doubt, unit(ahead)))) >= least
    # Two plots of a crowd of echoes make any speed, so a later one must bear it out.
    if not (is_fast and level > max(least * since, 0.5 * least * since + 2.0 * sigma)):
        track.proved_at = 0.0
    elif not track.proved_at:
        track.proved_at = track.time + 0.5 * min(since, LIFE.exposure_coasts * store.memory.coast)
    else:
        track.has_travelled = track.time > track.proved_at
    is_stale = (
        since > LIFE.tentative_coasts * store.memory.coast or variance < 0.1 * track.mark_variance
    )
    if is_stale and not track.proved_at:
        track.marked, track.mark_variance = track.time, variance
        put_vector(track.mark, 0, point)
