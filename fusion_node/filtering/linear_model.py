"""The measurement model made linear round a Gaussian, and the update by an echo's measurements.

With H a path's Hessian, the path has the mean ½·tr(H·P) more than its linear part, and the variance
½·tr(H·P·H·P). One long axis of P, or one range, curves all of a scan's paths together. So that error is an
entry of the state, which they share.
"""

import math
from typing import NamedTuple

from fusion_node.filtering.curved_axes import hessian_of_range
from fusion_node.filtering.gaussian import (
    HEIGHT_BIAS,
    PATH_CURVATURE,
    PATH_OFFSET,
    POSITION,
    RATE_CURVATURE,
    RATE_OFFSET,
    VELOCITY,
    Gaussian,
    StateVector,
    along,
    block,
    project,
    update,
)
from fusion_node.model.records import (
    MISS,
    Echo,
    LinearModel,
    LoadedScan,
    Measurement,
    ScanLink,
    links_of,
    measurement_of,
)
from fusion_node.model.scan import outgoing_flight
from fusion_node.numerics.arrays import Axes, Integers, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.kalman import Innovation, chi2_of, log_density
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    dot,
    form,
    moved,
    norm,
    plus_matrix,
    product,
    put_vector,
    trace,
    unit,
    vector_at,
)
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.angles import horizon_at
from fusion_node.solver.model.measurement import Prediction, path_hessian, predict, residual
from fusion_node.solver.model.paths import refract
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH, QUANTITIES, RATE
from fusion_node.solver.model.scene import place

# An emitter's carrier may be off by this many times the target's own speed.
_CARRIER_SPEEDS = 100.0
# A prediction picks the right period if that is at least this many of its deviations long.
_PERIOD_SIGMAS = 6.0


class Expansion(NamedTuple):
    """How to make the model linear."""

    curvature: Vector  # of the Gaussian's own axes; see curved_axes.py
    lag: float  # from the Gaussian's time to the scan's
    acceleration: float  # that may act unseen meanwhile
    own_share: float  # of the shared error, what each link also takes as noise of its own


class Score(NamedTuple):
    """How well some measurements fitted their predictions."""

    log_density: float
    chi2: float


@inlined
def _set_tangent(model: LinearModel, prediction: Prediction, around: Gaussian, lag: float) -> None:
    """The first-order part, for a target that flies straight for `lag` before it is measured."""
    by_velocity = moved(prediction.by_velocity, lag, prediction.by_position)
    put_vector(model.jacobian, POSITION, prediction.by_position)
    put_vector(model.jacobian, VELOCITY, by_velocity)
    model.base = prediction.value - dot(prediction.by_position, vector_at(around.mean, POSITION))
    model.base -= dot(by_velocity, vector_at(around.mean, VELOCITY))


@inlined
def _add_second_order_of_rate(
    model: LinearModel, around: Gaussian, hessian: Axes, wavefront_curvature: float
) -> float:
    """A rate is the path's gradient times the velocity. Returns the root mean square speed."""
    velocity, spread = vector_at(around.mean, VELOCITY), block(around, VELOCITY, VELOCITY)
    speed = math.sqrt(dot(velocity, velocity) + trace(spread))
    curved = product(hessian, block(around, POSITION, POSITION))
    variance = abs(trace(product(curved, product(hessian, spread))))
    variance += (0.5 * trace(curved) * speed * wavefront_curvature) ** 2
    model.base += trace(product(hessian, block(around, POSITION, VELOCITY)))
    model.jacobian[RATE_CURVATURE] = math.sqrt(variance)
    return speed


@kernel
def _linearise_angles(
    scan: LoadedScan, link: ScanLink, around: Gaussian, lag: float, acceleration: float
) -> float:
    """An angle's second-order term is a step across the line of sight times one along it, over the
    range squared. It counts as noise. Returns its deviation in metres, for the azimuth."""
    velocity, spread = vector_at(around.mean, VELOCITY), block(around, POSITION, POSITION)
    point, greatest = moved(vector_at(around.mean, POSITION), lag, velocity), 0.0
    line, across = moved(point, -1.0, place(link)), 0.0
    for quantity in (AZIMUTH, ELEVATION):
        angle = predict(scan.scene, link, quantity, point, velocity)
        slope2, model = dot(angle.by_position, angle.by_position), link.models[quantity]
        variance, outward = abs(form(spread, angle.by_position)), line
        if quantity == AZIMUTH:  # whose range is the level one
            across, up = variance, horizon_at(scan.scene, place(link))[2]
            outward = moved(line, -dot(line, up), up)
        noise = variance * abs(form(spread, unit(outward))) * slope2
        if quantity == AZIMUTH:
            greatest = math.sqrt(noise / slope2)
        else:  # a step round the vertical lowers the elevation
            noise += 0.5 * (0.5 * math.sin(2.0 * angle.value) * across) ** 2
        _set_tangent(model, angle, around, lag)
        model.noise = noise + slope2 * (0.5 * acceleration * lag * lag) ** 2
        if not link.measures[ELEVATION]:
            break
    return greatest


@kernel
def _linearise_details(
    scan: LoadedScan, link: ScanLink, around: Gaussian, lag: float, acceleration: float
) -> float:
    """Write the models of a link's angles, and of the heights that its echoes state."""
    if link.measures[HEIGHT] and link.quantity != HEIGHT:
        point = moved(vector_at(around.mean, POSITION), lag, vector_at(around.mean, VELOCITY))
        _set_tangent(
            link.models[HEIGHT], predict(scan.scene, link, HEIGHT, point, ZERO), around, lag
        )
        link.models[HEIGHT].jacobian[HEIGHT_BIAS], link.models[HEIGHT].noise = 1.0, 0.0
    if link.measures[AZIMUTH] or link.measures[ELEVATION]:
        return _linearise_angles(scan, link, around, lag, acceleration)
    return 0.0


@kernel
def linearise(scan: LoadedScan, around: Gaussian, expansion: Expansion) -> float:
    """Write the models of each link that has echoes.

    Returns the greatest deviation, in metres, by which the curvature of a path or of an azimuth
    escapes its model.
    """
    scene, links, greatest = scan.scene, links_of(scan), 0.0
    position, velocity = vector_at(around.mean, POSITION), vector_at(around.mean, VELOCITY)
    spread, outward = block(around, POSITION, POSITION), unit(expansion.curvature)
    of_axes = hessian_of_range(expansion.curvature)
    offset_sigma = norm(moved(position, -1.0, place(links[0]))) + scene.size
    refract(scene, links, position)
    for link in links:
        if link.end == link.first:
            continue
        lag = expansion.lag + link.lag
        if scan.slowness:
            lag += outgoing_flight(scan, link, moved(position, lag, velocity))
        if scan.has_details:
            greatest = max(
                greatest, _linearise_details(scan, link, around, lag, expansion.acceleration)
            )
        if link.quantity == AZIMUTH:
            continue
        model = link.models[link.quantity]
        point = moved(position, lag, velocity)
        length = predict(scene, link, link.quantity, point, velocity)
        hessian, wavefront_curvature = ZERO_MATRIX, 0.0
        if link.quantity == PATH:
            hessian, wavefront_curvature = path_hessian(scene, link, point)
        hessian = plus_matrix(hessian, -dot(length.by_position, outward), of_axes)
        curved = product(hessian, spread)
        error = math.sqrt(0.5 * abs(trace(product(curved, curved))))
        # What an unseen acceleration does to the rate during the lag.
        drift = expansion.acceleration * lag * norm(length.by_position)
        greatest = max(greatest, error)

        _set_tangent(model, length, around, lag)
        model.base += 0.5 * trace(curved)
        model.jacobian[HEIGHT_BIAS] = length.by_bias if link.quantity == HEIGHT else 0.0
        model.jacobian[PATH_CURVATURE] = error
        model.jacobian[PATH_OFFSET] = offset_sigma * length.by_offset
        model.noise = (expansion.own_share * error) ** 2 + (0.5 * drift * lag) ** 2

        if link.measures[RATE]:
            model, rate = link.models[RATE], predict(scene, link, RATE, point, velocity)
            _set_tangent(model, rate, around, lag)
            speed = _add_second_order_of_rate(model, around, hessian, wavefront_curvature)
            model.jacobian[RATE_OFFSET] = _CARRIER_SPEEDS * speed * rate.by_offset
            model.noise = (
                expansion.own_share * model.jacobian[RATE_CURVATURE]
            ) ** 2 + drift * drift
    return greatest


@inlined
def spans_period(variance: float, period: float) -> bool:
    """Whether a prediction is so wide that any value within the period is about as likely."""
    return 0.0 < period * period < _PERIOD_SIGMAS**2 * variance


@inlined
def expected_value(state: Gaussian, model: LinearModel) -> float:
    return model.base + along(state.mean, model.jacobian)


@kernel
def update_by_measurement(state: Gaussian, link: ScanLink, measurement: Measurement) -> Score:
    """One that the echo lacks changes nothing."""
    if math.isnan(measurement.value):
        return Score(0.0, 0.0)
    model, cross_covariance = link.models[measurement.quantity], unset(StateVector)
    variance = project(state, model.jacobian, cross_covariance) + model.noise + measurement.sigma**2
    if spans_period(variance, measurement.period):
        return Score(-math.log(measurement.period), 0.0)
    error = residual(measurement.value, expected_value(state, model), measurement.period)
    innovation = Innovation(error, variance)
    update(state, cross_covariance, innovation)
    return Score(log_density(innovation), chi2_of(innovation))


@kernel
def update_by_echo(state: Gaussian, link: ScanLink, echo: Echo) -> Score:
    density = chi2 = 0.0
    for quantity in range(QUANTITIES):
        if link.measures[quantity]:
            own = update_by_measurement(state, link, measurement_of(link, echo, quantity))
            density, chi2 = density + own.log_density, chi2 + own.chi2
    return Score(density, chi2)


@kernel
def update_by_picks(state: Gaussian, scan: LoadedScan, picks: Integers) -> Score:
    """`picks` has an echo, or MISS, for each link."""
    density = chi2 = 0.0
    for k in range(scan.link_count):
        if picks[k] != MISS:
            own = update_by_echo(state, scan.links[k], scan.echoes[picks[k]])
            density, chi2 = density + own.log_density, chi2 + own.chi2
    return Score(density, chi2)
