"""A target as a few echoes show it, light enough to try by the thousand.

Paths place it and rates give its velocity, as two Gaussians. What the position's error does to a
rate counts as that rate's noise. The paths have been moved to one time.
"""

import math
from typing import NamedTuple

from fusion_node.association.gates import Gate, Odds
from fusion_node.filtering.linear_model import MISS, hessian_of, product, rate_of
from fusion_node.model import rows
from fusion_node.numerics.arrays import Axes, Floats, Integers, Record, Records, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import combine, dot, form, moved, plus_outer, trace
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
def _absorbed(part: Gaussian, slope: Vector, error: float, noise: float) -> tuple[Gaussian, float]:
    """The Kalman update, and the error's variance."""
    gain = combine(part.covariance, slope)
    variance = abs(dot(gain, slope)) + noise
    mean = moved(part.mean, error / variance, gain)
    return Gaussian(mean, plus_outer(part.covariance, -1.0 / variance, gain)), variance


@kernel
def gate_for(scene: Record, channel: Record, guess: Guess) -> Gate:
    (point, spread), (velocity, drift) = guess.position, guess.velocity
    path, slope, outgoing, incoming = trace_path(scene, channel, point, NO_LEG)
    bent = product(hessian_of(outgoing, incoming), spread)
    rate, turn = rate_of(channel, outgoing, incoming, velocity)
    path_variance = form(spread, slope) + 0.25 * trace(bent) ** 2
    rate_variance = form(drift, slope) + form(spread, turn)
    return Gate(path, rate, abs(path_variance), 0.0, abs(rate_variance))


@kernel
def fitted(
    scene: Record, channels: Records, echoes: Floats, picks: Integers, prior: Guess, around: Guess
) -> Guess:
    """One Gauss-Newton step: the prior updated by the picks, with the model made round a guess."""
    position, velocity, chi2, volume = prior
    point = around.position.mean
    for k in range(len(channels)):
        if picks[k] != MISS:
            path, slope, _, _ = trace_path(scene, channels[k], point, NO_LEG)
            error = echoes[picks[k], rows.PATH] - path
            error -= dot(slope, moved(position.mean, -1.0, point))
            position, variance = _absorbed(
                position, slope, error, echoes[picks[k], rows.SIGMA] ** 2
            )
            chi2, volume = chi2 + error * error / variance, volume + math.log(math.tau * variance)
    for k in range(len(channels)):
        if picks[k] != MISS and not math.isnan(echoes[picks[k], rows.RATE]):
            _, slope, outgoing, incoming = trace_path(scene, channels[k], position.mean, NO_LEG)
            rate, turn = rate_of(channels[k], outgoing, incoming, around.velocity.mean)
            error = echoes[picks[k], rows.RATE] - rate
            error -= dot(slope, moved(velocity.mean, -1.0, around.velocity.mean))
            noise = echoes[picks[k], rows.RATE_SIGMA] ** 2 + abs(form(position.covariance, turn))
            velocity, variance = _absorbed(velocity, slope, error, noise)
            chi2, volume = chi2 + error * error / variance, volume + math.log(math.tau * variance)
    return Guess(position, velocity, chi2, volume)


@kernel
def score_of(guess: Guess, echoes: Floats, picks: Integers, odds: Odds) -> float:
    """The log of the picks' likelihood as one target's, over that as clutter."""
    score = -0.5 * (guess.chi2 + guess.volume)
    for echo in picks:
        if echo == MISS:
            score += odds.miss
        else:
            score += odds.hit + (0.0 if math.isnan(echoes[echo, rows.RATE]) else odds.rate)
    return score
