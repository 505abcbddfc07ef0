"""A target as a few echoes show it, light enough to try by the thousand.

Paths place it and rates give its velocity, as two Gaussians. What the position's error does to a
rate counts as that rate's noise. The paths have been moved to one time.
"""

import math
from typing import NamedTuple

from fusion_node.association.gates import Gate
from fusion_node.filtering.linear_model import hessian_of, rate_of
from fusion_node.model.records import MISS
from fusion_node.numerics.arrays import Axes, Integers, Record, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import combine, dot, form, moved, plus_outer, product, trace
from fusion_node.solver.model.paths import NO_LEG, trace_path


class Gaussian(NamedTuple):
    mean: Vector
    covariance: Axes


class Guess(NamedTuple):
    position: Gaussian
    velocity: Gaussian
    chi2: float
    volume: float  # the sum of log(2π × variance) over the measurements that it took


@inlined
def _updated(part: Gaussian, slope: Vector, error: float, noise: float) -> tuple[Gaussian, float]:
    """The Kalman update, and the error's variance."""
    gain = combine(part.covariance, slope)
    variance = abs(dot(gain, slope)) + noise
    mean = moved(part.mean, error / variance, gain)
    return Gaussian(mean, plus_outer(part.covariance, -1.0 / variance, gain)), variance


@kernel
def gate_for(scene: Record, link: Record, guess: Guess) -> Gate:
    (point, spread), (velocity, drift) = guess.position, guess.velocity
    path, slope, outgoing, incoming = trace_path(scene, link, point, NO_LEG)
    bent = product(hessian_of(outgoing, incoming), spread)
    rate, turn = rate_of(link, outgoing, incoming, velocity)
    path_variance = form(spread, slope) + 0.25 * trace(bent) ** 2
    rate_variance = form(drift, slope) + form(spread, turn)
    return Gate(path, rate, abs(path_variance), 0.0, abs(rate_variance), 0.0)


@kernel
def fitted(scan: Record, picks: Integers, prior: Guess, around: Guess) -> Guess:
    """One Gauss-Newton step: the prior updated by the picks, with the model made round a guess."""
    position, velocity, chi2, volume = prior
    point = around.position.mean
    for k in range(scan.link_count):
        if picks[k] != MISS:
            path, slope, _, _ = trace_path(scan.scene, scan.links[k], point, NO_LEG)
            error = scan.echoes[picks[k]].path - path
            error -= dot(slope, moved(position.mean, -1.0, point))
            position, variance = _updated(position, slope, error, scan.echoes[picks[k]].sigma ** 2)
            chi2, volume = chi2 + error * error / variance, volume + math.log(math.tau * variance)
    for k in range(scan.link_count):
        if picks[k] != MISS and not math.isnan(scan.echoes[picks[k]].rate):
            _, slope, outgoing, incoming = trace_path(
                scan.scene, scan.links[k], position.mean, NO_LEG
            )
            rate, turn = rate_of(scan.links[k], outgoing, incoming, around.velocity.mean)
            error = scan.echoes[picks[k]].rate - rate
            error -= dot(slope, moved(velocity.mean, -1.0, around.velocity.mean))
            noise = scan.echoes[picks[k]].rate_sigma ** 2 + abs(form(position.covariance, turn))
            velocity, variance = _updated(velocity, slope, error, noise)
            chi2, volume = chi2 + error * error / variance, volume + math.log(math.tau * variance)
    return Guess(position, velocity, chi2, volume)
