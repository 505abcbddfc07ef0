"""The rival of the node's tracker: a constant-velocity Kalman filter on one target's fixes."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from fusion_node.wire.messages import Estimate
from sim.noise import Floats

_SPEED_SIGMAS_MPS = (200.0, 200.0, 25.0)  # as the tracker's


@functools.lru_cache
def _motion(dt: float) -> tuple[Floats, Floats]:
    """The transition, and the covariance that a unit of process noise adds."""
    per_axis = [[1, dt], [0, 1]], [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
    step, wander = np.kron(np.array(per_axis, np.float64), np.eye(3))
    return step, wander


def filter_fixes(
    estimates: Sequence[Estimate], noises: Floats, takes_posterior: bool
) -> Iterator[tuple[Floats, Floats]]:
    """After each fix, the positions and covariances of one filter for each process noise, in m²/s³."""
    means, covariances, then_s = np.zeros((len(noises), 6)), np.zeros((len(noises), 6, 6)), None
    for estimate in estimates:
        fix = estimate.posterior_mean_m if takes_posterior else estimate.position_m
        spread = estimate.posterior_covariance_m2 if takes_posterior else estimate.covariance_m2
        now_s = estimate.time_us / 1e6
        if then_s is None:
            means[:, :3], covariances[:, :3, :3] = fix, spread
            covariances[:, 3:, 3:] = np.diag(np.square(_SPEED_SIGMAS_MPS))
        else:
            step, wander = _motion(now_s - then_s)
            means, covariances = (
                means @ step.T,
                step @ covariances @ step.T + noises[:, None, None] * wander,
            )
            gains = covariances[:, :, :3] @ np.linalg.inv(covariances[:, :3, :3] + spread)
            means = means + (gains @ (fix - means[:, :3])[..., None])[..., 0]
            covariances = covariances - gains @ covariances[:, :3]
        then_s = now_s
        yield means[:, :3], covariances[:, :3, :3]
