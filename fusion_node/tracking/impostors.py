"""What lasts and is no target: the late copies of one that multipath makes, and things that are too slow."""

import math

from fusion_node.filtering.gaussian import POSITION, VELOCITY, Gaussian, block
from fusion_node.model.detection import path_in_vacuum, position_at
from fusion_node.model.records import MANY, Echo, LoadedScan, ScanLink, links_of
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
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.measurement import predict
from fusion_node.solver.model.quantities import RATE
from fusion_node.solver.model.scene import Scene
from fusion_node.tracking.records import LIFE, Memory, Store, TrackState, live_tracks
from fusion_node.tracking.states import USUAL_ACCELERATION, summarise

# In an echo's deviations: how much longer a copy's path may be, and how far its rate may differ.
_COPY_PATH_SIGMAS, _COPY_RATE_SIGMAS = 200.0, 6.0
# As log odds: that a track is heard as a target is; that it is not; and the most of either.
_HEARD, _FAINT, _MOST_FAINT = math.log(100.0), math.log(1e4), 12.0
_UNKNOWNS, _MOST_COPY_SPANS = 3, 0.5
_POINT_GAIN = 4.0  # the density of a point's echoes at their peak, over their mean in a finest cell


@kernel
def is_moving(track: TrackState) -> bool:
    return norm(vector_at(track.velocity, 0)) > 2.0 * track.velocity_sigma


@kernel
def is_too_slow(memory: Memory, track: TrackState) -> bool:
    """Whether it is tentative, and plainly slower than `speed_min_mps`."""
    fastest = norm(vector_at(track.velocity, 0)) + track.velocity_sigma
    return track.number == 0 and fastest < memory.speed_min


@kernel
def weight_as_clutter(memory: Memory, track: TrackState, echo: Echo) -> float:
    """What an echo counts for in the clutter map, though this track has taken it."""
    if is_too_slow(memory, track):
        return 1.0
    # Two masts' echoes fit a ghost that moves along both paths. It must not hide them.
    is_still = abs(echo.values[RATE]) < 3.0 * echo.sigmas[RATE]
    return _POINT_GAIN if is_still and track.unchecked_fixes > 0 and is_moving(track) else 0.0


@kernel
def weigh_faintness(scan: LoadedScan, track: TrackState, hits: float) -> None:
    """One step of Wald's test of whether the links hear a track as often as a target, or half as often."""
    miss = 0.0
    for link in links_of(scan):
        # Deafness is no excuse here, since a copy is just what some links never hear.
        miss += link.miss_unless_deaf / scan.link_count
    step = (scan.link_count - hits) * math.log(0.5 * (1.0 + miss) / miss) - hits * math.log(2.0)
    track.faintness = clamp(track.faintness + step, -_MOST_FAINT, _MOST_FAINT)


@kernel
def _path_and_rate(
    scene: Scene, link: ScanLink, track: TrackState, time: float
) -> tuple[float, float]:
    point = position_at(track, time)
    rate = predict(scene, link, RATE, point, vector_at(track.velocity, 0)).value
    return path_in_vacuum(scene, link, point), rate


@kernel
def _trails(store: Store, track: TrackState, other: TrackState) -> bool:
    """Whether three of a track's paths are another's or a little longer, at the same rates."""
    scene, count, dt = store.scan.scene, 0, abs(track.time - other.time)
    change = other.velocity_sigma + USUAL_ACCELERATION * store.memory.acceleration_max * dt
    for link in links_of(store.scan):
        path, rate = _path_and_rate(scene, link, track, track.time)
        their_path, their_rate = _path_and_rate(scene, link, other, track.time)
        sensor = store.sensors[link.sensor]
        slack = 3.0 * sensor.sigma + change * dt
        is_late = -slack < path - their_path < _COPY_PATH_SIGMAS * sensor.sigma + slack
        rate_slack = _COPY_RATE_SIGMAS * sensor.rate_sigma + change + track.velocity_sigma
        if is_late and abs(rate - their_rate) < rate_slack:
            count += 1
    return count >= _UNKNOWNS


@kernel
def is_late_copy(store: Store, track: TrackState) -> bool:
    """A reflector near a site repeats a target's echo a little later, and some of those copies fit
    a place. So does a wingman; but the links hear that as often as any target.

    A tentative track must show that it is heard so, and a confirmed one that it is not.
    """
    # In a network that is small beside the reach of a copy, as in a room, many targets trail.
    if _COPY_PATH_SIGMAS * store.sensors[0].sigma > _MOST_COPY_SPANS * store.scan.scene.size:
        return False
    if store.scan.emitter != MANY or track.faintness < (_FAINT if track.number else -_HEARD):
        return False
    for other in live_tracks(store):
        # A confirmed track's existence sags between looks, and its copy may be lit a dwell before it.
        is_target = other.number > 0 or other.existence > LIFE.confirmed
        is_better = is_target and other.faintness < track.faintness
        if is_better and not other.is_over and _trails(store, track, other):
            return True
    return False


@kernel
def note_travel(store: Store, track: TrackState) -> None:
    """A track is confirmed only after its position, over three scans, has moved at `speed_min_mps` or
    faster. Its rates are not enough, since a turbine's blades have those too."""
    state, least, since = unset(Gaussian), store.memory.speed_min, track.time - track.marked_at
    summarise(track, state)
    point, spread = vector_at(state.mean, POSITION), block(state, POSITION, POSITION)
    up, step = height_of(store.scan.scene, point)[1], moved(point, -1.0, vector_at(track.mark, 0))
    level_variance = abs(trace(spread) - form(spread, up))
    distance = norm(moved(step, -dot(step, up), up))
    sigma = math.sqrt(level_variance + track.mark_variance)
    velocity = vector_at(state.mean, VELOCITY)
    ahead = moved(velocity, -dot(velocity, up), up)
    speed_sigma = math.sqrt(abs(form(block(state, VELOCITY, VELOCITY), unit(ahead))))
    has_rates = False
    for link in links_of(store.scan):
        has_rates |= link.measures[RATE] > 0
    if not has_rates and store.memory.has_angles:
        # With no rates its velocity is its travel. It must plainly move, and probably be fast enough.
        track.has_travelled = norm(ahead) > max(least + speed_sigma, 3.0 * speed_sigma)
        return
    is_fast = norm(ahead) - 2.0 * speed_sigma >= least
    # Two plots of a crowd of echoes make any speed, so a later one must bear it out.
    if not (is_fast and distance > max(least * since, 0.5 * least * since + 2.0 * sigma)):
        track.proved_at = 0.0
    elif not track.proved_at:
        track.proved_at = track.time + 0.5 * min(since, LIFE.exposure_coasts * store.memory.coast)
    else:
        track.has_travelled = track.time > track.proved_at
    is_old = since > LIFE.tentative_coasts * store.memory.coast
    if not track.proved_at and (is_old or level_variance < 0.1 * track.mark_variance):
        track.marked_at, track.mark_variance = track.time, level_variance
        put_vector(track.mark, 0, point)
