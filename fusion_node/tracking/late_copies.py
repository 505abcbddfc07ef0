"""What lasts and is no target, and gives itself away by being heard too seldom: above all a late copy."""

import math

from fusion_node.model.detection import path_in_vacuum, position_at
from fusion_node.model.records import MANY, LoadedScan, ScanLink, links_of
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp, norm, vector_at
from fusion_node.solver.model.measurement import predict
from fusion_node.solver.model.quantities import PATH, RATE
from fusion_node.solver.model.scene import Scene
from fusion_node.tracking.records import (
    LIFE,
    PLAIN_LOG_ODDS,
    UNKNOWNS,
    Store,
    TrackState,
    live_tracks,
)
from fusion_node.tracking.speeds import is_too_slow
from fusion_node.tracking.states import USUAL_ACCELERATION

# In an echo's deviations: how much longer a copy's path may be, and how far its rate may differ.
_COPY_PATH_SIGMAS, _COPY_RATE_SIGMAS = 200.0, 6.0
_MOST_COPY_SPANS = 0.5


@kernel
def weigh_faintness(scan: LoadedScan, track: TrackState, hits: float) -> None:
    """One step of Wald's test of whether the links hear a track as often as a target, or half as often."""
    miss = 0.0
    for link in links_of(scan):
        # Deafness is no excuse here, since a copy is just what some links never hear.
        miss += link.miss_unless_deaf / scan.link_count
    step = (scan.link_count - hits) * math.log(0.5 * (1.0 + miss) / miss) - hits * math.log(2.0)
    track.faintness = clamp(track.faintness + step, -2.0 * PLAIN_LOG_ODDS, 2.0 * PLAIN_LOG_ODDS)


@kernel
def lives_on_clutter(track: TrackState) -> bool:
    """Clutter that stays feeds a track a little in each look, and in the end that adds up. So one that is
    heard less than a target must have earned, within its window, the odds against any birth."""
    return track.faintness > 0.0 and track.window.score < -math.log(LIFE.least_birth)


@kernel
def is_too_faint(scan: LoadedScan, track: TrackState) -> bool:
    """Whether it must not yet be published. One that is heard less than a target, and has no path to
    spare, must have earned those odds with each path of its fix. It must move too, since any three paths
    that stay fit a place that stays."""
    if not (track.faintness > 0.0 and track.unchecked_fixes and scan.links[0].quantity == PATH):
        return lives_on_clutter(track)
    is_still = norm(vector_at(track.velocity, 0)) < 3.0 * track.velocity_sigma
    is_weak = track.window.score < -UNKNOWNS * math.log(LIFE.least_birth)
    return is_still or is_weak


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
    return count >= UNKNOWNS


@kernel
def is_late_copy(store: Store, track: TrackState) -> bool:
    """A reflector near a site repeats a target's echo a little later, and some of those copies fit
    a place. So does a wingman; but the links hear that as often as any target.

    A tentative track must show that it is heard so, and a confirmed one that it is not.
    """
    # In a network that is small beside the reach of a copy, as in a room, many targets trail.
    if _COPY_PATH_SIGMAS * store.sensors[0].sigma > _MOST_COPY_SPANS * store.scan.scene.size:
        return False
    least_faintness = PLAIN_LOG_ODDS if track.number else -PLAIN_LOG_ODDS
    if store.scan.emitter != MANY or track.faintness < least_faintness:
        return False
    for other in live_tracks(store):
        # A confirmed track's existence sags between looks, and its copy may be lit a dwell before it.
        is_target = other.number > 0 or other.existence > LIFE.confirmed
        is_better = (
            other.faintness < track.faintness if track.number else other.serial != track.serial
        )
        if (
            is_target
            and is_better
            and not (other.is_over or is_too_slow(other))
            and _trails(store, track, other)
        ):
            return True
    return False
