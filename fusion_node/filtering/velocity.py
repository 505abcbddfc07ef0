"""A fix's velocity, from the rates of its echoes.

The rates are linear in the velocity, but their directions depend on the position. So the position's
posterior is part of the prior, and its error shows in the velocity's covariance. Whatever part the
geometry does not see keeps the spread of the targets' speeds.
"""

import math
from collections.abc import Sequence

import numpy as np

from fusion_node.config.network import Network
from fusion_node.filtering.gaussian import (
    POSITION,
    VELOCITY,
    Gaussian,
    block,
    forget,
    narrow,
    set_part,
)
from fusion_node.filtering.linear_model import (
    Expansion,
    expected_value,
    linearise,
    update_by_measurement,
)
from fusion_node.model.fixes import Fix
from fusion_node.model.records import (
    MISS,
    SIZE,
    LoadedScan,
    Measurement,
    SensorModel,
    blank_scan,
    links_of,
    measurement_of,
    sensor_table,
)
from fusion_node.model.scan import Cursor, Scan, load_scan, pack
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.covariance import is_covariance
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    matrix_of,
    plus_diagonal,
    put_vector,
    scaled,
    vector_at,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import copy_into, copy_of, unset
from fusion_node.solver.fit.faults import chi2_limit
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.measurement import residual
from fusion_node.solver.model.quantities import RATE
from fusion_node.wire.messages import Estimate

# Of the greatest acceleration, what is taken to act between the reports of one fix.
USUAL_ACCELERATION = 0.1
# Every fold is tried for so many links, and no more folds than this either way.
_FREE_LINKS, _MOST_FOLDS = 3, 8
# The log odds by which one choice of folds must beat the next; and the log density below which a
# choice is given up.
_LOG_PLAIN, _LOG_NEGLIGIBLE = math.log(100.0), -300.0
_ROUNDS = 3


@kernel
def _fit(scan: LoadedScan, prior: Gaussian, fitted: Gaussian, left_out: int, drift: float) -> float:
    """Write the posterior by an iterated Kalman update, and return the χ² of the rates."""
    chi2 = 0.0
    copy_into(fitted, prior)
    for _ in range(_ROUNDS):
        linearise(scan, fitted, Expansion(ZERO, 0.0, drift, 0.0))
        copy_into(fitted, prior)
        chi2 = 0.0
        for k in range(scan.link_count):
            if k != left_out:
                link = scan.links[k]
                rate = measurement_of(link, scan.echoes[link.first], RATE)
                chi2 += update_by_measurement(fitted, link, rate).chi2
    return chi2


@kernel
def _fit_robustly(scan: LoadedScan, prior: Gaussian, fitted: Gaussian, drift: float) -> float:
    """Leave out one rate if that alone makes the rest fit. Else return by what factor they do not."""
    count, chi2 = scan.link_count, _fit(scan, prior, fitted, MISS, drift)
    if chi2 < chi2_limit(count - 1):
        return 1.0
    best, least = MISS, chi2_limit(count - 2)
    if count > 4:
        for k in range(count):
            rest = _fit(scan, prior, fitted, k, drift)
            if rest < least:
                best, least = k, rest
    _fit(scan, prior, fitted, best, drift)
    return chi2 / max(count - 3, 1) if best == MISS else 1.0


@kernel
def _try_folds(scan: LoadedScan, prior: Gaussian, choice: int, most: int, unfolds: bool) -> float:
    """The log density of the rates, if the first links' folds are the digits of `choice`. The later
    links take the fold that those before them predict. With `unfolds` the echoes keep those rates."""
    state, total = copy_of(prior), 0.0
    for k in range(scan.link_count):
        link = scan.links[k]
        echo, period = scan.echoes[link.first], link.periods[RATE]
        if k < _FREE_LINKS:
            folds, choice = choice % (2 * most + 1) - most, choice // (2 * most + 1)
            if folds and not period:
                return -math.inf
            rate = echo.values[RATE] + folds * period
        else:
            expected = expected_value(state, link.models[RATE])
            rate = expected + residual(echo.values[RATE], expected, period)
        if total < _LOG_NEGLIGIBLE:
            return -math.inf
        unfolded = Measurement(RATE, rate, echo.sigmas[RATE], 0.0)
        total += update_by_measurement(state, link, unfolded).log_density
        if unfolds:
            echo.values[RATE], link.periods[RATE] = rate, 0.0
    return total


@kernel
def _unfold(
    scan: LoadedScan, prior: Gaussian, speed_sigma: float, climb: float, drift: float
) -> None:
    """Unfold the rates if one velocity within the limits plainly fits best; else they say nothing."""
    narrowest = math.inf
    for link in links_of(scan):
        narrowest = min(narrowest, link.periods[RATE] or math.inf)
    if narrowest == math.inf or 4.0 * speed_sigma > _MOST_FOLDS * narrowest:
        return
    level, most = copy_of(prior), math.ceil(2.0 * math.sqrt(3.0) * speed_sigma / narrowest)
    up = height_of(scan.scene, vector_at(prior.mean, POSITION))[1]
    narrow(level, VELOCITY, up, 0.0, 0.25 * climb**2)
    linearise(scan, prior, Expansion(ZERO, 0.0, drift, 1.0))
    best, top, second = 0, -math.inf, -math.inf
    for choice in range((2 * most + 1) ** min(scan.link_count, _FREE_LINKS)):
        score = _try_folds(scan, level, choice, most, False)
        second = max(second, min(top, score))
        if score > top:
            best, top = choice, score
    if top > second + _LOG_PLAIN:
        _try_folds(scan, level, best, most, True)


@entry
def _fit_velocities(
    values: Floats,
    fixes: Records[Fix],
    results: Floats,
    scans: Records[LoadedScan],
    sensors: Records[SensorModel],
    speed_sigma: float,
    acceleration: float,
    climb: float,
) -> None:
    """Each result is a velocity, and then the rows of its covariance."""
    scan, prior, fitted, cursor = scans[0], unset(Gaussian), unset(Gaussian), Cursor(0, 0)
    for result in results:
        cursor, fix = load_scan(scan, sensors, values, fixes, cursor), scan.fixes[0]
        forget(prior, 0, SIZE)
        set_part(prior, POSITION, vector_at(fix.mean, 0), matrix_of(fix.covariance))
        set_part(prior, VELOCITY, ZERO, plus_diagonal(ZERO_MATRIX, speed_sigma * speed_sigma))
        _unfold(scan, prior, speed_sigma, climb, acceleration)
        excess = _fit_robustly(scan, prior, fitted, acceleration)
        put_vector(result[0], 0, vector_at(fitted.mean, VELOCITY))
        for i in range(3):
            put_vector(result[1 + i], 0, scaled(block(fitted, VELOCITY, VELOCITY)[i], excess))


class VelocityFit:
    def __init__(self, network: Network) -> None:
        motion = network.motion
        self._tables = blank_scan(network), sensor_table(network)
        self._tables[0][
            0
        ].slowness = 0.0  # a fix is of the place at which the signal met its target
        self._spreads = (
            motion.speed_mps / math.sqrt(3),
            USUAL_ACCELERATION * motion.acceleration_mps2,
            motion.climb_mps,
        )

    @np.errstate(all="ignore")  # a velocity that is not finite is left out
    def add_velocities(self, pairs: Sequence[tuple[Estimate, Scan]]) -> None:
        """Write each estimate's velocity, from a scan with its fix and one echo with a rate in each link."""
        results = np.empty((len(pairs), 4, 3))
        _fit_velocities(
            *pack((scan for _, scan in pairs), 0), results, *self._tables, *self._spreads
        )
        spreads = 0.5 * (results[:, 1:] + results[:, 1:].transpose(0, 2, 1))
        spreads += 1e-12 * np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.eye(3)
        velocities = results[:, 0].tolist()
        for (estimate, _), velocity, spread in zip(
            pairs, velocities, spreads.tolist(), strict=True
        ):
            if math.isfinite(sum(velocity)) and is_covariance(spread):
                estimate.velocity_mps, estimate.velocity_covariance_m2ps2 = velocity, spread
