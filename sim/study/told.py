"""The reference for tracks: two interacting constant-velocity filters (an IMM) that are told which plot,
emission or bearing is whose. They start near the truth, and do not know an aircraft's height.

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
_ITERATIONS = 4  # for an emission, which knows far more than a first prediction

# At a point: the measurements less their predictions, their slopes by position, and their covariance.
Linear = tuple[Floats, Floats, Floats]


class Plot(NamedTuple):
    time_s: float
    site_m: Floats
    range_m: float
    azimuth: float  # in radians, as is its deviation
    range_sigma_m: float
    azimuth_sigma: float

    def linearised(self, point_m: Floats) -> Linear:
        line = point_m - self.site_m
        turn, slope, _ = Bearing(self.time_s, self.site_m, self.azimuth, 0.0).linearised(point_m)
        range_m, noise = math.hypot(*line), np.diag([self.range_sigma_m, self.azimuth_sigma]) ** 2
        return np.append(self.range_m - range_m, turn), np.vstack([line / range_m, slope]), noise


class Bearing(NamedTuple):
    time_s: float
    site_m: Floats
    azimuth: float
    sigma: float

    def linearised(self, point_m: Floats) -> Linear:
        east, north, _ = point_m - self.site_m
        turn = math.remainder(self.azimuth - math.atan2(east, north), math.tau)
        return (
            np.array([turn]),
            np.array([[north, -east, 0]]) / (east**2 + north**2),
            np.array([[self.sigma**2]]),
        )


class Emission(NamedTuple):
    time_s: float
    sites_m: Floats
    paths_m: Floats  # from any one time
    sigmas_m: Floats

    def linearised(self, point_m: Floats) -> Linear:
        """Of each arrival less the first."""
        lines, differences = point_m - self.sites_m, np.eye(len(self.paths_m))[1:]
        ranges_m, differences[:, 0] = np.linalg.norm(lines, axis=1), -1.0
        noise = differences @ np.diag(self.sigmas_m**2) @ differences.T
        return (
            differences @ (self.paths_m - ranges_m),
            differences @ (lines / ranges_m[:, None]),
            noise,
        )


Sighting = Plot | Bearing | Emission


def _mixture(weights: Floats, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    mean = weights @ means
    apart = means - mean
    return mean, np.tensordot(weights, spreads + apart[:, :, None] * apart[:, None], 1)


def _predicted(mean: Floats, spread: Floats, step_s: float, noise: float) -> tuple[Floats, Floats]:
    motion = np.eye(6) + step_s * np.eye(6, k=3)
    growth = [[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]]
    added = np.kron(growth, np.diag([noise, noise, _CLIMB_NOISE_M2PS3]))
    return motion @ mean, motion @ spread @ motion.T + added


def _updated(mean: Floats, spread: Floats, plot: Sighting) -> tuple[Floats, Floats, float]:
    """By the extended Kalman filter. The last is the log of the plot's likelihood."""
    around = mean
    for _ in range(_ITERATIONS if isinstance(plot, Emission) else 1):
        errors, by_position, noise = plot.linearised(around[:3])
        slopes = np.hstack([by_position, 0 * by_position])
        innovation, scatter = errors + slopes @ (around - mean), slopes @ spread @ slopes.T + noise
        gain = np.linalg.solve(scatter, slopes @ spread).T
        around = mean + gain @ innovation
    misfit = innovation @ np.linalg.solve(scatter, innovation) + np.linalg.slogdet(scatter)[1]
    return mean + gain @ innovation, spread - gain @ scatter @ gain.T, -misfit / 2


def told_track(
    number: int, position_m: Floats, velocity_mps: Floats, plots: Iterable[Sighting]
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
