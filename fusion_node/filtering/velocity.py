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
    GAUSSIAN,
    POSITION,
    VELOCITY,
    along,
    block,
    forget,
    narrow,
    set_part,
    update,
)
from fusion_node.filtering.linear_model import linearise, update_by_rate
from fusion_node.model.folding import folded
from fusion_node.model.records import MISS, SIZE, blank_scan, sensor_table
from fusion_node.model.scan import Scan, load_scan, pack
from fusion_node.numerics.arrays import Floats, Record, Records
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
from fusion_node.solver.fit.faults import chi2_limit
from fusion_node.solver.model.earth import height_of
from fusion_node.wire.messages import Estimate

# Of the greatest acceleration, what is taken to act between the reports of one fix.
USUAL_ACCELERATION = 0.1
_PRIOR, _FITTED, _LEVEL = range(3)
# Every fold is tried for so many links, and no more folds than this either way.
_FREE_LINKS, _MOST_FOLDS = 3, 8
_LOG_PLAIN, _HOPELESS = math.log(100.0), -300.0
_ROUNDS = 3


@kernel
def _fit(scan: Record, states: Records, left_out: int, drift: float) -> float:
    """Write the posterior, and return the χ² of the rates."""
    states[_FITTED], chi2 = states[_PRIOR], 0.0
    for _ in range(_ROUNDS):
        linearise(scan, states[_FITTED], ZERO, 0.0, drift, 0.0)
        states[_FITTED], chi2 = states[_PRIOR], 0.0
        for k in range(scan.link_count):
            if k != left_out:
                link = scan.links[k]
                chi2 += update_by_rate(states[_FITTED], link, scan.echoes[link.first])[1]
    return chi2


@kernel
def _fit_robustly(scan: Record, states: Records, drift: float) -> float:
    """Leave out one rate if that alone makes the rest fit. Else return by how much they do not."""
    count, chi2 = scan.link_count, _fit(scan, states, MISS, drift)
    if chi2 < chi2_limit(count - 1):
        return 1.0
    best, least = MISS, chi2_limit(count - 2)
    for k in range(count if count > 4 else 0):
        rest = _fit(scan, states, k, drift)
        best, least = (k, rest) if rest < least else (best, least)
    _fit(scan, states, best, drift)
    return chi2 / max(count - 3, 1) if best == MISS else 1.0


@kernel
def _try_folds(scan: Record, states: Records, turns: int, most: int, keeps: bool) -> float:
    """The log density of the rates, if the first links' folds are the digits of `turns`. The
    later links take the fold that those before them predict."""
    states[_FITTED], total = states[_LEVEL], 0.0
    for k in range(scan.link_count):
        link, state = scan.links[k], states[_FITTED]
        echo, expected = (
            scan.echoes[link.first],
            link.rate_base + along(state.mean, link.rate_jacobian),
        )
        rate = expected + folded(echo.rate - expected, link.fold)
        if k < _FREE_LINKS:
            turn, turns = turns % (2 * most + 1) - most, turns // (2 * most + 1)
            rate, total = (
                echo.rate + turn * link.fold,
                total if link.fold or not turn else -math.inf,
            )
        if total < _HOPELESS:
            return -math.inf
        noise = link.rate_noise + echo.rate_sigma**2
        total += update(state, link.rate_jacobian, rate - link.rate_base, noise)[0]
        if keeps:
            echo.rate, link.fold = rate, 0.0
    return total


@kernel
def _unfold(scan: Record, states: Records, speed_sigma: float, climb: float, drift: float) -> None:
    """Unfold the rates if one velocity within the limits plainly fits best; else they say nothing."""
    narrowest = math.inf
    for link in scan.links[: scan.link_count]:
        narrowest = min(narrowest, link.fold or math.inf)
    if narrowest == math.inf or 4.0 * speed_sigma > _MOST_FOLDS * narrowest:
        return
    states[_LEVEL], most = states[_PRIOR], math.ceil(2.0 * math.sqrt(3.0) * speed_sigma / narrowest)
    narrow(
        states[_LEVEL],
        VELOCITY,
        height_of(scan.scene, vector_at(states[_PRIOR].mean, POSITION))[1],
        0.0,
        0.25 * climb**2,
    )
    linearise(scan, states[_PRIOR], ZERO, 0.0, drift, 1.0)
    best, top, second = 0, -math.inf, -math.inf
    for turns in range((2 * most + 1) ** min(scan.link_count, _FREE_LINKS)):
        score = _try_folds(scan, states, turns, most, False)
        best, top, second = (
            turns if score > top else best,
            max(top, score),
            max(second, min(top, score)),
        )
    if top > second + _LOG_PLAIN:
        _try_folds(scan, states, best, most, True)


@entry
def _fit_velocities(
    values: Floats,
    results: Floats,
    scans: Records,
    sensors: Records,
    states: Records,
    speed_sigma: float,
    acceleration: float,
    climb: float,
) -> None:
    """Each result is a velocity, and then the rows of its covariance."""
    scan, prior, at = scans[0], states[_PRIOR], 0
    for result in results:
        at, fix = load_scan(scan, sensors, values, at), scan.fixes[0]
        forget(prior, 0, SIZE)
        set_part(prior, POSITION, vector_at(fix.position, 0), matrix_of(fix.covariance))
        set_part(prior, VELOCITY, ZERO, plus_diagonal(ZERO_MATRIX, speed_sigma * speed_sigma))
        _unfold(scan, states, speed_sigma, climb, acceleration)
        excess = _fit_robustly(scan, states, acceleration)
        put_vector(result[0], 0, vector_at(states[_FITTED].mean, VELOCITY))
        for i in range(3):
            put_vector(
                result[1 + i], 0, scaled(block(states[_FITTED], VELOCITY, VELOCITY)[i], excess)
            )


class VelocityFit:
    def __init__(self, network: Network) -> None:
        motion = network.motion
        self._space = blank_scan(network), sensor_table(network), np.zeros(3, GAUSSIAN)
        self._spreads = (
            motion.speed_mps / math.sqrt(3),
            USUAL_ACCELERATION * motion.acceleration_mps2,
            motion.climb_mps,
        )

    @np.errstate(all="ignore")  # a velocity that is not finite is left out
    def add_velocities(self, pairs: Sequence[tuple[Estimate, Scan]]) -> None:
        """Write each estimate's velocity, from a scan that has one echo with a rate in each link."""
        for estimate, scan in pairs:
            scan.add_fix(
                estimate.position_m, estimate.posterior_mean_m, estimate.posterior_covariance_m2, ()
            )
        results = np.empty((len(pairs), 4, 3))
        _fit_velocities(pack((scan for _, scan in pairs), 0), results, *self._space, *self._spreads)
        spreads = 0.5 * (results[:, 1:] + results[:, 1:].transpose(0, 2, 1))
        spreads += 1e-12 * np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.eye(3)
        velocities = results[:, 0].tolist()
        for (estimate, _), velocity, spread in zip(
            pairs, velocities, spreads.tolist(), strict=True
        ):
            if math.isfinite(sum(velocity)) and is_covariance(spread):
                estimate.velocity_mps, estimate.velocity_covariance_m2ps2 = velocity, spread
