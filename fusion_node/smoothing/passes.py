"""Smooth one track: the tracker's own motion modes, run forwards and backwards over its echoes.

Both filters make the measurements linear round one path, at first the tracker's and then the last
result. That is a Gauss-Newton iteration, so it needs none of the tracker's curved axes until the end.
"""

import math
from typing import Annotated, NamedTuple

from fusion_node.config.network import Motion
from fusion_node.filtering.curved_axes import curvature_at, to_straight_axes
from fusion_node.filtering.gaussian import (
    HEIGHT_BIAS,
    POSITION,
    STATE,
    TURN_RATE,
    VELOCITY,
    Gaussian,
    StateMatrix,
    StateVector,
    block,
    forget,
    set_part,
    update,
)
from fusion_node.filtering.imm import FIRST_PROBABILITIES, Modes, predict_modes
from fusion_node.filtering.limits import (
    confine_to_beam,
    confine_to_limits,
    put_within_limits,
    view_at,
)
from fusion_node.filtering.linear_model import (
    Expansion,
    expected_value,
    linearise,
    update_by_echo,
)
from fusion_node.filtering.motion import MODES, STOPPED, propagate_height_bias, reset_turn_rate
from fusion_node.model.records import SIZE, LoadedScan, SensorModel, links_of
from fusion_node.model.updates import TakenEcho, Update, load_update
from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.kalman import Innovation
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    coordinates,
    dot,
    inverse_root,
    moved,
    plus_diagonal,
    plus_outer,
    put_vector,
    vector_at,
)
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import clear, copy_into, copy_of, local, unset
from fusion_node.smoothing.combination import (
    Mixture,
    Moments,
    combine_mixtures,
    log_agreement,
    write_mixture,
    write_moments,
)
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.measurement import residual
from fusion_node.solver.model.quantities import QUANTITIES
from fusion_node.tracking.coarse_azimuths import update_by_coarse_azimuth
from fusion_node.tracking.states import USUAL_ACCELERATION, position_sigma_of

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 6
# The rounds end once the path moves by less than this mean χ², in its own covariance.
_SETTLED_CHI2 = 0.3
# A measurement is off by more than this χ² once in a thousand times. Beyond it, its variance grows with
# its error, as under a Cauchy distribution.
_OUTLIER_CHI2 = 10.8
# A filter starts so many times less sure of the position than the tracker was there.
_VAGUENESS = 10.0
_LEAST_PROBABILITY = 1e-9


class Settings(Record):
    speed_max: float
    climb_max: float
    acceleration_max: float
    known_height: float  # or NaN
    bias_sigma: float  # of the part of a stated height's error that lasts
    bias_lifetime: float


class Step(Record):
    """What the smoother keeps for one update."""

    first_echo: int
    forward: Mixture  # after the update
    smoothed: Moments
    is_sound: bool  # whether the last round had a result for it


class _Work(NamedTuple):
    settings: Settings
    scan: LoadedScan
    sensors: Records[SensorModel]
    updates: Records[Update]
    echoes: Records[TakenEcho]
    steps: Records[Step]


class _Scores(Record):
    values: Annotated[Floats, MODES]


@kernel
def _limits(settings: Settings) -> Motion:
    return Motion(settings.speed_max, settings.climb_max, settings.acceleration_max)


@kernel
def _weigh_echoes(scan: LoadedScan, point: Gaussian) -> None:
    """Widen the sigmas of the measurements that lie far from a state that is taken as exact."""
    # The update finds only what the echoes share, such as the time of an emission.
    for k in range(scan.link_count):
        update_by_echo(point, scan.links[k], scan.echoes[k])
    for k in range(scan.link_count):
        link, echo = scan.links[k], scan.echoes[k]
        for quantity in range(QUANTITIES):
            if link.measures[quantity]:
                model = link.models[quantity]
                expected = expected_value(point, model)
                error = residual(echo.values[quantity], expected, link.periods[quantity])
                least = math.sqrt(max(error * error / _OUTLIER_CHI2 - model.noise, 0.0))
                echo.sigmas[quantity] = max(echo.sigmas[quantity], least)


@kernel
def _load(work: _Work, k: int, is_robust: bool) -> None:
    """Make a scan of the update k, and its models linear round the path so far."""
    point, step = local(Gaussian), work.steps[k]
    load_update(work.scan, work.sensors, work.updates[k], work.echoes[step.first_echo :])
    for i in range(STATE):
        point.mean[i] = step.smoothed.mean[i]
    acceleration = USUAL_ACCELERATION * work.settings.acceleration_max
    linearise(work.scan, point, Expansion(ZERO, 0.0, acceleration, 0.0))
    if is_robust:
        forget(point, STATE, SIZE)
        _weigh_echoes(work.scan, point)


@kernel
def _start_modes(settings: Settings, modes: Modes, state: Gaussian) -> None:
    reset_turn_rate(state, settings.acceleration_max)
    for mode in range(MODES):
        copy_into(modes.states[mode], state)
        modes.probabilities[mode] = FIRST_PROBABILITIES[mode]


@kernel
def _start(work: _Work, modes: Modes, k: int, is_forward: bool) -> None:
    """Only the forward filter has the tracker's prior on the velocity, so that it counts once."""
    settings, state, mean = work.settings, local(Gaussian), work.steps[k].smoothed.mean
    up = height_of(work.scan.scene, vector_at(mean, POSITION))[1]
    spread = plus_diagonal(ZERO_MATRIX, (_VAGUENESS * work.updates[k].position_sigma) ** 2)
    set_part(state, POSITION, vector_at(mean, POSITION), spread)
    share = 0.25 if is_forward else 1.0  # In the tracker's prior, each limit is two deviations.
    level, climb = share * settings.speed_max**2, share * settings.climb_max**2
    spread = plus_outer(plus_diagonal(ZERO_MATRIX, level), climb - level, up)
    set_part(state, VELOCITY, ZERO if is_forward else vector_at(mean, VELOCITY), spread)
    state.covariance[HEIGHT_BIAS, HEIGHT_BIAS] = settings.bias_sigma**2
    _start_modes(settings, modes, state)


@kernel
def _reverse(modes: Modes) -> None:
    """Going back in time, a target has the opposite velocity and turn."""
    for state in modes.states[:STOPPED]:
        for i in range(VELOCITY, TURN_RATE + 1):
            state.mean[i] = -state.mean[i]
            for j in range(STATE):
                if not VELOCITY <= j <= TURN_RATE:
                    state.covariance[i, j] = state.covariance[j, i] = -state.covariance[i, j]


@kernel
def _predict(settings: Settings, modes: Modes, up: Vector, dt: float) -> None:
    before = copy_of(modes)
    predict_modes(before, modes, up, dt, _limits(settings), False)
    for state in modes.states[:STOPPED]:
        propagate_height_bias(state, settings.bias_sigma, dt / settings.bias_lifetime)


@kernel
def _step(work: _Work, modes: Modes, k: int, dt: float, is_forward: bool) -> None:
    """Predict to the update k. The limits of `[targets]` are a prior too, unless the height is known."""
    scene = work.scan.scene
    up = height_of(scene, vector_at(work.steps[k].smoothed.mean, POSITION))[1]
    if not is_forward:
        _reverse(modes)
    _predict(work.settings, modes, up, dt)
    if not is_forward:
        _reverse(modes)
    if is_forward or scene.is_level:
        for state in modes.states[:STOPPED]:
            confine_to_limits(scene, state, _limits(work.settings), work.updates[k].leaves_arcs)


@kernel
def _take_echoes(scan: LoadedScan, modes: Modes, revisit: float) -> None:
    logs, top, total = unset(_Scores).values, -math.inf, 0.0
    for mode in range(STOPPED):
        state, logs[mode] = modes.states[mode], math.log(modes.probabilities[mode])
        forget(state, STATE, SIZE)
        for k in range(scan.link_count):
            logs[mode] += update_by_echo(state, scan.links[k], scan.echoes[k]).log_density
        if revisit:
            update_by_coarse_azimuth(scan.beam, state, revisit)
        if scan.beam.tan_azimuth and not scan.beam.soft_azimuth:
            point = vector_at(state.mean, POSITION)
            confine_to_beam(view_at(scan, point), point, state)
        top = max(top, logs[mode])
    for mode in range(STOPPED):
        total += math.exp(logs[mode] - top)
    for mode in range(STOPPED):
        modes.probabilities[mode] = max(math.exp(logs[mode] - top) / total, _LEAST_PROBABILITY)


@kernel
def _remove_second_prior(state: Gaussian, sigma: float) -> None:
    """Both filters have had the prior on a stated height's error. A negative variance takes one out."""
    shared, variance = local(StateVector), state.covariance[HEIGHT_BIAS, HEIGHT_BIAS]
    for i in range(STATE):
        shared.values[i] = state.covariance[i, HEIGHT_BIAS]
    update(state, shared, Innovation(-state.mean[HEIGHT_BIAS], min(variance - sigma**2, -variance)))


@kernel
def _round(work: _Work, is_robust: bool) -> float:
    """Returns the mean χ² by which the path has moved."""
    modes, later, whole = local(Modes), unset(Mixture), local(Gaussian)
    updates, steps, last, moved_by = work.updates, work.steps, len(work.steps) - 1, 0.0
    _start(work, modes, 0, True)
    for k in range(last + 1):
        _step(work, modes, k, max(updates[k].time - updates[max(k - 1, 0)].time, 0.0), True)
        _load(work, k, is_robust)
        _take_echoes(work.scan, modes, updates[k].revisit)
        write_mixture(steps[k].forward, modes)
    _start(work, modes, last, False)
    for k in range(last, -1, -1):
        step, dt = steps[k], max(updates[min(k + 1, last)].time - updates[k].time, 0.0)
        _step(work, modes, k, dt, False)
        write_mixture(later, modes)
        _load(work, k, is_robust)
        _take_echoes(work.scan, modes, updates[k].revisit)
        step.is_sound = combine_mixtures(step.forward, later, dt, whole)
        if step.is_sound:
            _remove_second_prior(whole, work.settings.bias_sigma)
            gap = moved(
                vector_at(whole.mean, POSITION), -1.0, vector_at(step.smoothed.mean, POSITION)
            )
            gap = coordinates(inverse_root(block(whole, POSITION, POSITION)), gap)
            step.is_sound = dot(gap, gap) < math.inf
        if step.is_sound:
            moved_by += dot(gap, gap)
            write_moments(step.smoothed, whole)
    return moved_by / (last + 1)


@kernel
def _read_moments(state: Gaussian, moments: Moments) -> None:
    clear(state)
    for i in range(STATE):
        state.mean[i] = moments.mean[i]
        for j in range(STATE):
            state.covariance[i, j] = moments.covariance[i, j]


@kernel
def _complete(work: _Work, k: int) -> None:
    """Far from a compact network the errors lie on a curved lens, which a covariance must cover."""
    state, step, scan = unset(Gaussian), work.steps[k], work.scan
    _read_moments(state, step.smoothed)
    load_update(scan, work.sensors, work.updates[k], work.echoes[step.first_echo :])
    sigma = 0.0 if work.updates[k].leaves_arcs else position_sigma_of(state)
    to_straight_axes(state, curvature_at(links_of(scan), vector_at(state.mean, POSITION), sigma))
    put_within_limits(scan, state, _limits(work.settings), work.settings.known_height)
    write_moments(step.smoothed, state)


@entry
def smooth_track(
    settings: Records[Settings],
    scans: Records[LoadedScan],
    sensors: Records[SensorModel],
    updates: Records[Update],
    echoes: Records[TakenEcho],
    steps: Records[Step],
) -> int:
    """Write a step for each update, and return the number of rounds."""
    work, first, rounds = _Work(settings[0], scans[0], sensors, updates, echoes, steps), 0, 0
    for k in range(len(steps)):
        steps[k].first_echo, first = first, first + updates[k].count
        put_vector(steps[k].smoothed.mean, POSITION, vector_at(updates[k].position, 0))
        put_vector(steps[k].smoothed.mean, VELOCITY, vector_at(updates[k].velocity, 0))
    while rounds < _MOST_ROUNDS:
        rounds += 1
        if _round(work, rounds > 1) < _SETTLED_CHI2 and rounds >= _FEWEST_ROUNDS:
            break
    for k in range(len(steps)):
        if steps[k].is_sound:
            _complete(work, k)
    return rounds


@entry
def log_density_across(
    settings: Records[Settings], scans: Records[LoadedScan], ends: Records[Moments], dt: float
) -> float:
    """That a target in the first of two states has the position and the velocity of the second, so much
    later."""
    state, modes, predicted = unset(Gaussian), local(Modes), unset(Mixture)
    _read_moments(state, ends[0])
    _start_modes(settings[0], modes, state)
    _predict(settings[0], modes, height_of(scans[0].scene, vector_at(state.mean, POSITION))[1], dt)
    for mode in range(STOPPED):
        confine_to_limits(scans[0].scene, modes.states[mode], _limits(settings[0]), False)
        forget(modes.states[mode], HEIGHT_BIAS, STATE)
    write_mixture(predicted, modes)
    _read_moments(state, ends[1])
    forget(state, HEIGHT_BIAS, STATE)
    later, total = unset(Moments), 1e-300
    write_moments(later, state)
    for mode in range(STOPPED):
        own = log_agreement(predicted.states[mode], later, unset(StateMatrix), unset(StateVector))
        total += predicted.probabilities[mode] * math.exp(own)
    # The two entries that were left out each have the density of no gap under a variance of two.
    return math.log(total) + math.log(2.0 * math.tau)
