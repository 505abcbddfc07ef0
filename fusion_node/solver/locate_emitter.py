"""Locate an emitter from the times at which its signal arrived."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.records import Records
from fusion_node.solver import rows
from fusion_node.solver.batch import MeasuredPath
from fusion_node.solver.batch_engine import BatchEngine
from fusion_node.solver.locate import (
    Fix,
    as_fix,
    checked_arrays,
    checked_world,
    in_chunks,
)
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS
from fusion_node.solver.model.world import World


@dataclass(frozen=True, eq=False)
class EmitterFix(Fix):
    """What `locate_emitter` found. `iterations` and `eigenratio` are None."""

    emission_time_s: float | Floats
    """On the clock of the arrivals."""


def locate_emitter(
    sensors_m: ArrayLike,
    arrivals_s: ArrayLike,
    sigma_s: ArrayLike,
    *,
    stated_height_m: ArrayLike | None = None,
    stated_height_sigma_m: ArrayLike = 150.0,
    height_min_m: float | None = None,
    height_max_m: float | None = None,
    range_max_m: float | None = None,
    reject_outliers: bool = True,
    propagation_speed_mps: float = SPEED_OF_LIGHT_MPS,
    threads: int | None = None,
) -> EmitterFix:
    """Locate one emission, or a batch of them, by time difference of arrival.

    Args:
        sensors_m: (m, 3) east, north, up of each receiver.
        arrivals_s: (m,) or (N, m) times of arrival. NaN marks a miss. Count each row from a time
            near its own: a float of Unix seconds has steps of 0.2 µs.
        sigma_s: Their standard deviations; broadcasts against `arrivals_s`.
        stated_height_m: The up coordinate that the emitter states, one or (N,); NaN for none. An
            emission needs four arrivals, or three and a height.
        stated_height_sigma_m: The error of that.
        height_min_m: The least up coordinate that an emitter can have.
        height_max_m: The greatest.
        range_max_m: Its greatest distance from the nearest receiver that hears it.
        reject_outliers: False keeps every measurement in the fix.
        propagation_speed_mps: The speed of the signal.
        threads: As for `locate`.

    Raises:
        ValueError: For a bad argument, or a single emission that cannot be solved. In a batch,
            such a row gives NaN.
    """
    sensors, paths_m, sigmas_m = checked_arrays(
        sensors_m, arrivals_s, sigma_s, propagation_speed_mps, "arrivals_s"
    )
    heights = np.empty((*paths_m.shape[:-1], 2))
    try:
        heights[..., 0] = np.nan if stated_height_m is None else stated_height_m
        heights[..., 1] = stated_height_sigma_m
    except ValueError:
        raise ValueError("stated_height_m and its sigma must be one number, or one a row") from None
    if not (heights[..., 1] > 0).all():
        raise ValueError("stated_height_sigma_m must be above 0")
    world = checked_world(height_min_m, height_max_m, range_max_m)
    return locate_emitter_in(
        world, sensors, paths_m, sigmas_m, heights, propagation_speed_mps, reject_outliers, threads
    )


def _rows_of(
    sensors_m: Floats, paths_m: Floats, sigmas_m: Floats, heights_m: Floats
) -> tuple[Records[MeasuredPath], Integers]:
    """Each emission's arrivals and then its height, less what is missing; and where its rows end."""
    table = np.zeros((len(paths_m), len(sensors_m) + 1), MeasuredPath.dtype)
    arrivals, heights = table[:, :-1], table[:, -1]
    arrivals["x"], arrivals["y"], arrivals["z"] = sensors_m.T
    arrivals["measured"], arrivals["sigma"] = paths_m, sigmas_m
    arrivals["legs"], arrivals["shares_offset"] = 1, True
    heights["measured"], heights["sigma"] = heights_m.T
    is_given = ~np.isnan(table["measured"])
    return table[is_given].view(Records), is_given.sum(axis=1).cumsum(dtype=np.int64)


def locate_emitter_in(
    world: World,
    sensors_m: Floats,
    paths_m: Floats,
    sigmas_m: Floats,
    heights_m: Floats,
    speed_mps: float,
    reject_outliers: bool = True,
    threads: int | None = None,
) -> EmitterFix:
    """`locate_emitter` for paths that are checked, with a config's limits and air."""
    single, m = paths_m.ndim == 1, len(sensors_m)
    paths_m = paths_m.reshape(-1, m)
    sigmas_m = sigmas_m.reshape(-1, m)
    heights_m = heights_m.reshape(-1, 2)
    results = np.full((len(paths_m), rows.PER_SENSOR + rows.SENSOR_COLUMNS * m), np.nan)

    def solve_chunk(chunk: slice) -> None:
        emission, sensor = np.nonzero(~np.isnan(paths_m[chunk]))
        measured, ends = _rows_of(sensors_m, paths_m[chunk], sigmas_m[chunk], heights_m[chunk])
        engine, own = BatchEngine(world, reject_outliers=reject_outliers), results[chunk]
        no_starts = np.full((len(own), 3), np.nan)
        own[:, : rows.PER_SENSOR], details, _ = engine.solve_arrays(measured, ends, no_starts)
        columns = (
            rows.PER_SENSOR + rows.SENSOR_COLUMNS * sensor[:, None] + np.arange(rows.SENSOR_COLUMNS)
        )
        own[emission[:, None], columns] = details

    in_chunks(solve_chunk, len(paths_m), threads)
    fix, times_s = as_fix(results, single, has_edm_stage=False), results[:, rows.OFFSET] / speed_mps
    shared = {field.name: getattr(fix, field.name) for field in fields(fix)}
    return EmitterFix(**shared, emission_time_s=float(times_s[0]) if single else times_s)
