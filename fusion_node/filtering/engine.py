"""The Python side of the kernel that fits velocities."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Motion, Network
from fusion_node.filtering.gaussian import BELIEF
from fusion_node.filtering.linear_model import CHANNEL
from fusion_node.filtering.velocity import fit_velocities
from fusion_node.model import rows
from fusion_node.model.scans import Echoes, table_of, tables_of
from fusion_node.numerics.arrays import Floats, Records
from fusion_node.solver.model.scene import local_scene
from fusion_node.solver.model.world import World
from fusion_node.wire.messages import Estimate

_NO_VELOCITY = (math.nan,) * (rows.FIX_COLUMNS - rows.FIX_VELOCITY)
# Of the greatest acceleration, what is taken to act between the reports of one fix.
USUAL_ACCELERATION = 0.1
_VAGUE = 0.15  # a height's deviation, over that height


def scene_of(network: Network) -> Records:
    scene = local_scene(network.world)
    scene["size"] = network.span_m
    return scene


def fix_row(estimate: Estimate) -> tuple[float, ...]:
    x, y, z = estimate.posterior_covariance_m2
    if estimate.velocity_mps is None or estimate.velocity_covariance_m2ps2 is None:
        return (*estimate.posterior_mean_m, *x, *y, *z, *_NO_VELOCITY)
    u, v, w = estimate.velocity_covariance_m2ps2
    return (*estimate.posterior_mean_m, *x, *y, *z, *estimate.velocity_mps, *u, *v, *w)


def seed_row(estimate: Estimate, anchor: int, has_floor: bool, owner: int = 0) -> list[float]:
    """A Gaussian cannot hold two mirror images, so with no floor a track starts from the upper."""
    row = [*fix_row(estimate), anchor, owner]
    if has_floor or "ambiguous" not in estimate.flags:
        return row
    mean, spread = np.array(estimate.posterior_mean_m), np.array(estimate.posterior_covariance_m2)
    if spread[2, 2] > 0.5 * spread.trace():
        sigma = math.sqrt(spread[2, 2])
        axis, rise = spread[2] / sigma, (estimate.position_m[2] - mean[2]) / sigma
        # Two points with unit variance lie at deviations whose product is −1.
        upper = mean + axis * (rise if rise > 0 else 1 / max(-rise, 0.3))
        row[: rows.FIX_VELOCITY] = *upper, *(spread - 0.9 * np.outer(axis, axis)).flat
    return row


def raised(seed: list[float], world: World) -> list[float]:
    """A seed whose height is vague, one deviation higher.

    Ground sites measure the square of a height. A filter finds its root quickly from above, and
    from near the ground hardly at all.
    """
    position, spread = (
        np.array(seed[:3]),
        np.reshape(seed[rows.FIX_COVARIANCE : rows.FIX_VELOCITY], (3, 3)),
    )
    height, up = heights_and_ups(world, position)
    if (sigma := math.sqrt(up @ spread @ up)) > _VAGUE * (height - world.height_min_m):
        seed[:3] = (position + spread @ up / sigma).tolist()
    return seed


def advanced(seed: list[float], dt_s: float) -> list[float]:
    """A seed a little later, if it has a velocity."""
    if not math.isnan(seed[rows.FIX_VELOCITY]):
        for k in range(rows.FIX_VELOCITY):
            seed[k] += seed[rows.FIX_VELOCITY + k] * (
                dt_s if k < rows.FIX_COVARIANCE else dt_s * dt_s
            )
    return seed


def at_one_time(channels: Floats, echoes: Floats, motion: Motion) -> None:
    """Move each path by its rate to the time from which its channel's lag counts, and widen its
    noise by what may have happened in between."""
    lags = np.repeat(channels[:, rows.LAG], channels[:, rows.ECHOES].astype(int))
    paths, sigmas, rates, rate_sigmas = echoes.T
    has_rate, drift = rates == rates, 2 * USUAL_ACCELERATION * motion.acceleration_mps2 * lags
    paths -= np.where(has_rate, rates * lags, 0.0)
    unknown = np.where(has_rate, np.hypot(rate_sigmas, drift / 2), 0.7 * motion.speed_mps)
    sigmas[:], rate_sigmas[:] = np.hypot(sigmas, unknown * lags), np.hypot(rate_sigmas, drift)


class VelocityEngine:
    def __init__(self, network: Network) -> None:
        space = np.zeros(rows.MOST_CHANNELS, CHANNEL), np.zeros(2, BELIEF)
        motion = network.motion
        spreads = motion.speed_mps / math.sqrt(3), USUAL_ACCELERATION * motion.acceleration_mps2
        self._arguments: tuple[Any, ...] = (scene_of(network), *space, *spreads)

    def add_velocities(self, pairs: Sequence[tuple[Estimate, Echoes]]) -> None:
        """Write each estimate's velocity, from one echo with a rate in each channel."""
        fixes = table_of([x for estimate, _ in pairs for x in fix_row(estimate)], rows.FIX_COLUMNS)
        ends = np.array(list(accumulate(echoes.channel_count for _, echoes in pairs)), np.int64)
        channels, rates = tables_of(echoes for _, echoes in pairs)
        fit_velocities(fixes, ends, channels, rates, *self._arguments)
        spreads = fixes[:, rows.FIX_VELOCITY_COVARIANCE :].reshape(-1, 3, 3)
        spreads = 0.5 * (spreads + spreads.transpose(0, 2, 1))
        spreads += 1e-12 * np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.eye(3)
        velocities = fixes[:, rows.FIX_VELOCITY : rows.FIX_VELOCITY_COVARIANCE].tolist()
        for (estimate, _), velocity, spread in zip(
            pairs, velocities, spreads.tolist(), strict=True
        ):
            (a, b, _), (_, c, _), (_, _, d) = spread
            if math.isfinite(sum(velocity) + a + c + d) and min(a, d, a * c - b * b) > 0:
                estimate.velocity_mps, estimate.velocity_covariance_m2ps2 = velocity, spread
