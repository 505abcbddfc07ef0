"""A low track's two heights: its own, and its mirror image in the plane of the sites.

Both give nearly the same paths, and a filter that comes near that plane may leave it on the wrong side.
So a track keeps the probability of its image, its messages cover both, and it changes sides when the limits
on height or the echoes say so.

A leg of length D, from a site at the height z, grows by (h′ − h)·(h′ + h − 2z)/2D when a target goes from
h to h′. Least squares gives the sum h′ + h, and the level step for each metre of h′ − h, that best undo this.
"""

import math
from typing import NamedTuple

from fusion_node.filtering.gaussian import (
    POSITION,
    VELOCITY,
    Gaussian,
    StateMatrix,
    set_identity,
    transform,
)
from fusion_node.filtering.imm import states_of
from fusion_node.filtering.limits import log_probability_of_height
from fusion_node.model.detection import path_in_vacuum, position_at
from fusion_node.model.records import MISS, LoadedScan, ScanFix, ScanLink
from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    combine,
    coordinates,
    inverse_root,
    moved,
    plus_outer,
    put_vector,
    scaled,
    vector_at,
)
from fusion_node.numerics.stack import copy_of, unset
from fusion_node.solver.model.paths import leg_from, transmitter_of
from fusion_node.solver.model.quantities import PATH
from fusion_node.solver.model.scene import place
from fusion_node.tracking.records import LIFE, PLAIN_LOG_ODDS, Store, TrackState
from fusion_node.tracking.states import summarise


class Mirror(NamedTuple):
    height: float  # of the plane, under the target
    direction: Vector  # in which an image lies, for each metre up


@kernel
def _equation_of(link: ScanLink, point: Vector) -> tuple[Vector, float]:
    """One link's row and right side, for the unknown level step and sum of heights."""
    row, right = ZERO, 0.0
    for site in (place(link), transmitter_of(link)):
        leg = leg_from(site, point)
        row = moved(row, 1.0, (leg.direction[0], leg.direction[1], 0.5 * leg.curvature))
        right += site[2] * leg.curvature
    return row, right


@kernel
def mirror_at(scan: LoadedScan, fix: ScanFix, point: Vector) -> Mirror:
    """For the links of a fix. Its height is NaN unless they are three or more, and each has only a path."""
    normal, right, count = ZERO_MATRIX, ZERO, 0
    for k in range(scan.link_count):
        link = scan.links[k]
        if fix.picks[k] != MISS and link.legs == 2:
            (row, value), weight = (
                _equation_of(link, point),
                1.0 / scan.echoes[fix.picks[k]].sigmas[PATH] ** 2,
            )
            normal, right, count = (
                plus_outer(normal, weight, row),
                moved(right, weight * value, row),
                count + 1,
            )
    if count < 3 or scan.has_details:
        return Mirror(math.nan, ZERO)
    root = inverse_root(normal)
    east, north, heights = combine(root, coordinates(root, right))
    return Mirror(0.5 * heights, (east, north, 1.0))


@kernel
def reflect(state: Gaussian, mirror: Mirror) -> None:
    jacobian, rise = unset(StateMatrix), state.mean[POSITION + 2] - mirror.height
    set_identity(jacobian)
    for part, height in ((POSITION, rise), (VELOCITY, state.mean[VELOCITY + 2])):
        put_vector(
            state.mean, part, moved(vector_at(state.mean, part), -2.0 * height, mirror.direction)
        )
        for i in range(3):
            jacobian.values[part + i, part + 2] -= 2.0 * mirror.direction[i]
    transform(state, jacobian)


@kernel
def _log_odds_by_echoes(scan: LoadedScan, track: TrackState, fix: ScanFix, gap: Vector) -> float:
    """Of the image against the track."""
    total = 0.0
    for k in range(scan.link_count):
        if fix.picks[k] != MISS:
            link, echo = scan.links[k], scan.echoes[fix.picks[k]]
            point = position_at(track, scan.time + link.report_lag + fix.lag)
            path = path_in_vacuum(scan.scene, link, point)
            change = path_in_vacuum(scan.scene, link, moved(point, 1.0, gap)) - path
            total += change * (echo.values[PATH] - path - 0.5 * change) / echo.sigmas[PATH] ** 2
    return total


@kernel
def weigh_images(store: Store, track: TrackState, fix: ScanFix) -> None:
    """After a track has taken a fix's echoes. With no floor, a track keeps to the upper image."""
    scan, state = store.scan, unset(Gaussian)
    if scan.scene.height_min == -math.inf or scan.scene.is_level:
        return
    mirror = mirror_at(scan, fix, vector_at(track.position, 0))
    if not math.isfinite(mirror.height):
        return
    summarise(track, state)
    image, rise = copy_of(state), track.position[2] - mirror.height
    reflect(image, mirror)
    gap = scaled(mirror.direction, -2.0 * rise)
    log_odds = _log_odds_by_echoes(scan, track, fix, gap)
    log_odds += log_probability_of_height(scan, image) - log_probability_of_height(scan, state)
    # The share of its Gaussian that lies beyond the plane crosses that within a few looks.
    beyond = 0.5 * math.erfc(abs(rise) / math.sqrt(2.0 * abs(state.covariance[2, 2])))
    prior = track.image_probability + LIFE.crossing * beyond * (1.0 - 2.0 * track.image_probability)
    ratio = math.exp(min(log_odds, PLAIN_LOG_ODDS))
    if math.isnan(ratio):
        return
    track.image_probability = prior * ratio / (1.0 + prior * (ratio - 1.0))
    if track.image_probability > 0.5:
        for own in states_of(track.modes):
            reflect(own, mirror)
        summarise(track, state)
        track.image_probability, gap = 1.0 - track.image_probability, scaled(gap, -1.0)
    put_vector(track.gap_to_image, 0, gap)
