"""The reference for tracks of plots: two interacting constant-velocity filters (an IMM) that are
told which plot is whose. They start near the truth, and do not know an aircraft's height.

It is written for a flat Earth, and shares no code with the node's filters.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fusion_node.wire.messages import VERSION, Track
from sim.noise import Floats

_NOISES_M2PS3 = (1.0, 100.0)  # of level flight that is straight, and that turns
_CLIMB_NOISE_M2PS3 = 1.0
_SWITCH = 0.05  # the chance of a change of model between two plots
_FIRST_HEIGHT_M = 5000.0
_FIRST_SIGMAS = np.array([300.0, 300.0, 3000.0, 30.0, 30.0, 3.0])


class Plot(NamedTuple):
    time_s: float
    site_m: Floats
    range_m: float
    azimuth: float  # in radians, as is its deviation
    range_sigma_m: float
    azimuth_sigma: float


def _mixture(weights: Floats, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    mean = weights @ means
    apart = means - mean
    return mean, np.tensordot(weights, spreads + apart[:, :, None] * apart[:, None], 1)


def _predicted(mean: Floats, spread: Floats, step_s: float, noise: float) -> tuple[Floats, Floats]:
    motion = np.eye(6) + step_s * np.eye(6, k=3)
    growth = [[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]]
    added = np.kron(growth, np.diag([noise, noise, _CLIMB_NOISE_M2PS3]))
    return motion @ mean, motion @ spread @ motion.T + added


def _updated(mean: Floats, spread: Floats, plot: Plot) -> tuple[Floats, Floats, float]:
    """By the extended Kalman filter. The last is the log of the plot's likelihood."""
    east, north, _ = line = mean[:3] - plot.site_m
    range_m, slopes = math.hypot(*line), np.zeros((2, 6))
    slopes[0, :3], slopes[1, :2] = line / range_m, np.array([north, -east]) / (east**2 + north**2)
    turn = math.remainder(plot.azimuth - math.atan2(east, north), math.tau)
    innovation = np.array([plot.range_m - range_m, turn])
    scatter = slopes @ spread @ slopes.T + np.diag([plot.range_sigma_m, plot.azimuth_sigma]) ** 2
    gain = np.linalg.solve(scatter, slopes @ spread).T
    misfit = innovation @ np.linalg.solve(scatter, innovation) + np.linalg.slogdet(scatter)[1]
    return mean + gain @ innovation, spread - gain @ scatter @ gain.T, -misfit / 2


def told_track(
    number: int, position_m: Floats, velocity_mps: Floats, plots: Iterable[Plot]
) -> Iterator[Track]:
    """A message for each of one target's plots, given its true state at time zero."""
    first = np.array([*position_m[:2], _FIRST_HEIGHT_M, *velocity_mps[:2], 0.0])
    means, spreads = np.array([first] * 2), np.array([np.diag(_FIRST_SIGMAS**2)] * 2)
    switches = np.array([[1 - _SWITCH, _SWITCH], [_SWITCH, 1 - _SWITCH]])
    chances, time_s = np.full(2, 0.5), 0.0
    for seq, plot in enumerate(plots):
        joint, step_s, time_s = switches * chances, plot.time_s - time_s, plot.time_s
        steps = [
            _updated(*_predicted(*_mixture(row / row.sum(), means, spreads), step_s, noise), plot)
            for row, noise in zip(joint, _NOISES_M2PS3, strict=True)
        ]
        means, spreads, logs = map(np.array, zip(*steps, strict=True))
        chances = joint.sum(axis=1) * np.exp(logs - logs.max())
        chances /= chances.sum()
        mean, spread = _mixture(chances, means, spreads)
        state = mean[:3].tolist(), mean[3:].tolist(), spread[:3, :3].tolist(), spread.tolist()
        yield Track(VERSION, "told", 0, seq, round(1e6 * time_s), number, False, *state)
