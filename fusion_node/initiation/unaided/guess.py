"""A target as a few echoes show it, light enough to try by the thousand.

Paths place it and rates give its velocity, as two independent Gaussians. What the position's error does
to a rate counts as that rate's noise. The paths have been moved to one time.
"""

import math
from typing import NamedTuple

from fusion_node.association.gates import Gate
from fusion_node.model.records import MISS, LoadedScan, ScanLink
from fusion_node.numerics.arrays import Integers, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.kalman import Gaussian3, Innovation, chi2_of, projected, updated
from fusion_node.numerics.linalg import dot, form, moved, product, trace
from fusion_node.solver.model.measurement import path_hessian, predict
from fusion_node.solver.model.quantities import PATH, RATE
from fusion_node.solver.model.scene import Scene


class Guess(NamedTuple):
    position: Gaussian3
    velocity: Gaussian3
    chi2: float  # of the measurements that it has taken
    log_volume: float  # the sum of log(2π·S) over them


@inlined
def _take(
    part: Gaussian3, around: Vector, jacobian: Vector, error: float, noise: float
) -> tuple[Gaussian3, Innovation]:
    """Update by a measurement that differs by `error` from its prediction at the point `around`."""
    cross_covariance, variance = projected(part, jacobian)
    innovation = Innovation(error - dot(jacobian, moved(part.mean, -1.0, around)), variance + noise)
    return updated(part, cross_covariance, innovation), innovation


@kernel
def set_gate_of_guess(gate: Gate, scene: Scene, link: ScanLink, guess: Guess) -> None:
    """A rate's Jacobian by the velocity is the path's by the position."""
    (point, spread), (velocity, velocity_spread) = guess.position, guess.velocity
    path = predict(scene, link, PATH, point, velocity)
    rate = predict(scene, link, RATE, point, velocity)
    second_order = 0.5 * trace(product(path_hessian(scene, link, point)[0], spread))
    gate.mean[PATH], gate.mean[RATE] = path.value, rate.value
    gate.covariance[PATH, PATH] = abs(form(spread, path.by_position) + second_order**2)
    gate.covariance[RATE, RATE] = abs(
        form(velocity_spread, path.by_position) + form(spread, rate.by_position)
    )


@kernel
def fitted(scan: LoadedScan, picks: Integers, prior: Guess, around: Guess) -> Guess:
    """One Gauss-Newton step: the prior updated by the picks, with the model made round a guess."""
    position, velocity, chi2, log_volume = prior
    point, guessed_velocity = around.position.mean, around.velocity.mean
    for k in range(scan.link_count):
        if picks[k] != MISS:
            echo = scan.echoes[picks[k]]
            path = predict(scan.scene, scan.links[k], PATH, point, guessed_velocity)
            error, noise = echo.values[PATH] - path.value, echo.sigmas[PATH] ** 2
            position, innovation = _take(position, point, path.by_position, error, noise)
            chi2 += chi2_of(innovation)
            log_volume += math.log(math.tau * innovation.variance)
    for k in range(scan.link_count):
        if picks[k] != MISS and not math.isnan(scan.echoes[picks[k]].values[RATE]):
            echo, link = scan.echoes[picks[k]], scan.links[k]
            path = predict(scan.scene, link, PATH, position.mean, guessed_velocity)
            rate = predict(scan.scene, link, RATE, position.mean, guessed_velocity)
            error = echo.values[RATE] - rate.value
            noise = echo.sigmas[RATE] ** 2 + abs(form(position.covariance, rate.by_position))
            velocity, innovation = _take(velocity, guessed_velocity, path.by_position, error, noise)
            chi2 += chi2_of(innovation)
            log_volume += math.log(math.tau * innovation.variance)
    return Guess(position, velocity, chi2, log_volume)
