"""What several of the tracker's steps do with a track's Gaussians."""

import math

from fusion_node.filtering.gaussian import POSITION, STATE, VELOCITY, Gaussian, along, block, forget
from fusion_node.filtering.imm import mix
from fusion_node.filtering.linear_model import Expansion, linearise, update_by_measurement
from fusion_node.initiation.plots import coarse_sigma
from fusion_node.model.records import MISS, SIZE, LoadedScan, links_of, measurement_of
from fusion_node.numerics.arrays import Integers, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, inverse_root, put_vector, trace, vector_at
from fusion_node.numerics.stack import copy_of
from fusion_node.solver.model.quantities import HEIGHT, PATH, RATE
from fusion_node.tracking.records import Store, TrackState

# Of the greatest acceleration, what is taken to act unseen between a track's time and an echo's.
USUAL_ACCELERATION = 0.3
# No linear model holds over a prediction whose deviation is this share of its distance from a site.
WIDEST = 0.25


@kernel
def position_sigma_of(state: Gaussian) -> float:
    return math.sqrt(abs(trace(block(state, POSITION, POSITION))))


@kernel
def is_sound(state: Gaussian) -> bool:
    """Whether it is finite and positive definite. Noise far finer than the prediction can leave
    nothing but rounding."""
    total = inverse_root(block(state, POSITION, POSITION))[2][2] + along(state.mean, state.mean)
    return total + inverse_root(block(state, VELOCITY, VELOCITY))[2][2] < math.inf


@kernel
def summarise(track: TrackState, mixture: Gaussian) -> None:
    """Write the mixture of its modes, and keep in the track the little of it that quick tests need."""
    mix(track.modes.states, track.modes.probabilities, mixture)
    put_vector(track.position, 0, vector_at(mixture.mean, POSITION))
    put_vector(track.velocity, 0, vector_at(mixture.mean, VELOCITY))
    track.position_sigma = position_sigma_of(mixture)
    track.level_sigma = math.sqrt(abs(mixture.covariance[0, 0] + mixture.covariance[1, 1]))
    track.velocity_sigma = math.sqrt(abs(trace(block(mixture, VELOCITY, VELOCITY))))


@kernel
def linearise_about(
    store: Store, state: Gaussian, curvature: Vector, lag: float, own_share: float
) -> float:
    """`linear_model.linearise` for the scan in hand."""
    acceleration = USUAL_ACCELERATION * store.memory.acceleration_max
    return linearise(store.scan, state, Expansion(curvature, lag, acceleration, own_share))


@kernel
def leaves_arcs(store: Store) -> bool:
    """Whether the scan is of one link that has a direction, and so may leave the height open."""
    scan = store.scan
    if scan.link_count != 1:
        return False
    return store.sensors[scan.links[0].sensor].azimuth_sigma + coarse_sigma(scan.beam) > 0.0


@kernel
def finest_sigma(scan: LoadedScan, picks: Integers) -> float:
    """Of these echoes' paths, or of a height among them, in metres."""
    finest = math.inf
    for k in range(scan.link_count):
        if picks[k] != MISS:
            quantity = HEIGHT if scan.links[k].quantity == HEIGHT else PATH
            finest = min(finest, scan.echoes[picks[k]].sigmas[quantity])
    return finest


@kernel
def _take_rates(scan: LoadedScan, state: Gaussian, picks: Integers) -> None:
    for k in range(scan.link_count):
        if picks[k] != MISS:
            link = scan.links[k]
            update_by_measurement(state, link, measurement_of(link, scan.echoes[picks[k]], RATE))


@kernel
def update_by_rates(store: Store, state: Gaussian, picks: Integers, lag: float) -> None:
    """For a state that has taken these echoes' paths as a fix. The rates' model is made linear a
    second time, round the velocity that they show."""
    rated = 0
    for link in links_of(store.scan):
        rated += link.measures[RATE]
    if rated:
        trial = copy_of(state)
        linearise_about(store, trial, ZERO, lag, 0.0)
        _take_rates(store.scan, trial, picks)
        linearise_about(store, trial, ZERO, lag, 0.0)
        _take_rates(store.scan, state, picks)
    forget(state, STATE, SIZE)
