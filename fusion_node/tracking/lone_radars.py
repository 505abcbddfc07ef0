"""One or two radars with no receivers leave a target's height open.

Their ranges stay the same if a whole flight is turned about the line through them. A Kalman filter
comes to believe otherwise, since its Jacobians move with its mean. It follows the target all the
same, so its messages are given the whole arc that the beam and the limits allow.
"""

from fusion_node.filtering.gaussian import POSITION, VELOCITY, Gaussian, block
from fusion_node.filtering.limits import HEIGHTS, view_at
from fusion_node.model.records import LoadedScan
from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import TINY, cross, dot, form, moved, norm, scaled, unit, vector_at
from fusion_node.numerics.slabs import Slab
from fusion_node.tracking.records import LIFE, Store, TrackState


@kernel
def note_radar(track: TrackState, scan: LoadedScan) -> bool:
    """For a scan that has heard the track. Returns whether it is a lone radar's."""
    is_lone = scan.is_part and scan.beam.tan_azimuth > 0.0
    radar = scan.links[0].sensor + 1
    if not is_lone or (track.other_radar and radar not in (track.radar, track.other_radar)):
        track.crossed_at = track.time
    if is_lone and radar != track.radar:
        track.radar, track.other_radar, track.switched_at = radar, track.radar, track.time
        track.tan_azimuth, track.tan_elevation = scan.beam.tan_azimuth, scan.beam.tan_elevation
    return is_lone


@kernel
def _widen(
    state: Gaussian, slabs: tuple[Slab, Slab, Slab], line: Vector, axis: Vector, share: float
) -> None:
    """Add the variance of an even spread over the turns of `line` about `axis` that the slabs allow."""
    around, low, high = cross(axis, line), -1.0, 1.0  # the step for a radian, and how many
    for slab in slabs:
        slope = dot(slab.normal, around) + TINY
        first, second = slab.low / slope, slab.high / slope
        low, high = max(low, min(first, second, 0.0)), min(high, max(first, second, 0.0))
    variance = share * (low * low + low * high + high * high) / 3.0
    if share < 1.0:
        present = form(block(state, POSITION, POSITION), around) / (dot(around, around) ** 2 + TINY)
        variance = max(variance - present, 0.0)
    step = around + cross(axis, vector_at(state.mean, VELOCITY))
    inward = scaled(cross(axis, around), 0.5)  # the arc leaves its tangent
    for i in range(6):
        for j in range(6):
            state.covariance[i, j] += variance * step[i] * step[j]
            if max(i, j) < 3 and share == 1.0:
                state.covariance[i, j] += 2.0 * variance**2 * inward[i] * inward[j]


@kernel
def widen_along_arc(store: Store, track: TrackState, state: Gaussian, share: float) -> None:
    """Add the whole arc to a message's state; or see that a filter's keeps a lesser share of it."""
    lately = track.time - LIFE.tentative_coasts * store.memory.coast
    if not track.radar or track.crossed_at > max(lately, track.born_at):
        return
    point, site = vector_at(state.mean, POSITION), vector_at(store.sensors[track.radar - 1].site, 0)
    heights, line = view_at(store.scan, point)[HEIGHTS], moved(point, -1.0, site)
    # The track may lie at one edge of the beam, and its target at the other.
    aside, above = 2.0 * norm(line) * track.tan_azimuth, 2.0 * norm(line) * track.tan_elevation
    left = unit(cross(heights.normal, line))
    slabs = Slab(left, -aside, aside), Slab(cross(unit(line), left), -above, above), heights
    if track.other_radar and track.switched_at > lately:
        other = vector_at(store.sensors[track.other_radar - 1].site, 0)
        _widen(state, slabs, line, unit(moved(other, -1.0, site)), share)
    else:
        _widen(state, slabs, line, left, share)
        _widen(state, slabs, line, heights.normal, share)
