"""Seeded Monte Carlo trials, and the figures that are drawn from them."""

import math
from typing import NamedTuple, Self

import numpy as np

from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS, Beam
from fusion_node.solver.model.sampling import directions_in
from sim.noise import Floats, Noise

PAPER_SENSORS_M = np.array(
    [[0.0, 0, 0], [916, 941, 95], [973, 541, 764], [955, 483, 191], [936, 350, 477]]
)
EIGHT_SENSORS_M = np.vstack(
    [PAPER_SENSORS_M, [[200, -800, 50], [-500, 300, 600], [400, -300, 900]]]
)
PAPER_BEAM, WIDE_BEAM = Beam(90, 0, 7, 5), Beam(90, 0, 10, 7)
PAPER_RANGE_M = 20_000.0


class Trials(NamedTuple):
    sensors_m: Floats  # (m, 3), the transmitter first
    beam: Beam | None
    targets_m: Floats  # (N, 3)
    delays_s: Floats  # (N, m)
    sigmas_s: Floats  # (N, m)
    speed_mps: float = SPEED_OF_LIGHT_MPS
    floor_m: float | None = None

    def first(self, count: int) -> Self:
        return self._replace(
            targets_m=self.targets_m[:count],
            delays_s=self.delays_s[:count],
            sigmas_s=self.sigmas_s[:count],
        )

    @property
    def deltas_m(self) -> Floats:
        return np.asarray(self.speed_mps * (self.delays_s - self.delays_s[:, :1] / 2))


def paper_target(azimuth_deg: float, elevation_deg: float) -> Floats:
    """At 20 km, with the paper's angles: θ to the left of +x, and φ upward."""
    theta, phi = math.radians(azimuth_deg), math.radians(elevation_deg)
    level = math.cos(phi)
    direction = math.cos(theta) * level, math.sin(theta) * level, math.sin(phi)
    return np.array([PAPER_RANGE_M * part for part in direction])


def random_network(m: int, rng: np.random.Generator) -> Floats:
    """Receivers anywhere in the cubic kilometre that holds the paper's."""
    return np.vstack([np.zeros(3), rng.uniform(0, 1000, (m - 1, 3))])


def draw_trials(
    sensors_m: Floats,
    beam: Beam | None,
    snr_db: float,
    count: int,
    rng: np.random.Generator,
    target_m: Floats | None = None,
) -> Trials:
    """With the paper's noise; of one target, or else of targets at 20 km over the whole beam."""
    targets = (
        PAPER_RANGE_M * directions_in(beam, count, rng)
        if target_m is None
        else np.tile(target_m, (count, 1))
    )
    distances = np.linalg.norm(targets[:, None] - sensors_m, axis=2)
    sigmas = Noise().sigmas_s(distances, snr_db)
    delays = rng.normal((distances + distances[:, :1]) / SPEED_OF_LIGHT_MPS, sigmas)
    return Trials(sensors_m, beam, targets, delays, sigmas)


def with_outliers(trials: Trials, rng: np.random.Generator) -> Trials:
    """One receiver's path in each trial too long by 0.3 to 1 km."""
    delays, (count, m) = trials.delays_s.copy(), trials.delays_s.shape
    delays[np.arange(count), rng.integers(1, m, count)] += (
        rng.uniform(300, 1000, count) / trials.speed_mps
    )
    return trials._replace(delays_s=delays)


def rmse(errors_m: Floats) -> tuple[float, float, float]:
    """The RMSE and its 95% confidence interval, from the spread of the squared errors."""
    squares = (errors_m**2).sum(axis=1)
    root = math.sqrt(squares.mean())
    # Symmetric in the logarithm, which keeps it positive when a few errors dominate.
    factor = math.exp(0.98 * squares.std(ddof=1) / (squares.mean() * math.sqrt(len(squares))))
    return root, root / factor, root * factor


def mean_nees(errors_m: Floats, covariances_m2: Floats) -> float:
    whitened = np.linalg.solve(covariances_m2, errors_m[..., None])[..., 0]
    return float((errors_m * whitened).sum(axis=1).mean())


def cramer_rao_m2(trials: Trials) -> Floats:
    """Each trial's least mean squared error for an unbiased estimator, which knows of no limit.

    A delay that is missing adds nothing.
    """
    rays = trials.targets_m[:, None] - trials.sensors_m
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    weights = np.isfinite(trials.delays_s) / (trials.speed_mps * trials.sigmas_s)
    with np.errstate(divide="ignore"):
        values = np.linalg.svd((rays + rays[:, :1]) * weights[..., None], compute_uv=False)
        return np.asarray((values**-2.0).sum(axis=1))


def cramer_rao_m(trials: Trials) -> float:
    return math.sqrt(float(cramer_rao_m2(trials).mean()))
