"""Arrays of one radar's paths and angles, as rows for the batch solver."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.records import Records
from fusion_node.solver import rows
from fusion_node.solver.batch import MeasuredPath
from fusion_node.solver.batch_engine import BatchEngine, Row, angle_row
from fusion_node.solver.model.beam import Beam, Vector, beam_axes
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, PATH
from fusion_node.solver.model.world import World

_LIMITS_DEG = {"azimuth": (-180, 360), "elevation": (-90, 90)}

Angles = tuple[Floats, Floats]  # and their sigmas, in radians


class Measured(NamedTuple):
    """The transmitter is the first sensor. All but `sensors_m` have the shape (m,) or (N, m)."""

    sensors_m: Floats
    paths_m: Floats
    sigmas_m: Floats
    azimuths: Angles
    elevations: Angles


def checked_angles(
    name: str, angles_deg: ArrayLike | None, sigma_deg: ArrayLike | None, shape: tuple[int, ...]
) -> Angles:
    """`name` is "azimuth" or "elevation", and `shape` is that of the delays."""
    if angles_deg is None:
        return np.full(shape, np.nan), np.ones(shape)
    if sigma_deg is None:
        raise ValueError(f"{name}s_deg needs {name}_sigma_deg")
    angles, (low, high) = np.asarray(angles_deg, dtype=np.float64), _LIMITS_DEG[name]
    if angles.shape != shape:
        raise ValueError(
            f"{name}s_deg must have the shape of delays_s, {shape}, not {angles.shape}"
        )
    if ((angles < low) | (angles > high)).any():
        raise ValueError(f"{name}s_deg must be from {low} to {high}, or NaN")
    try:
        sigmas = np.broadcast_to(np.asarray(sigma_deg, dtype=np.float64), shape)
    except ValueError:
        raise ValueError(f"{name}_sigma_deg does not broadcast to {name}s_deg, {shape}") from None
    if not (sigmas[~np.isnan(angles)] > 0).all():
        raise ValueError(f"{name}_sigma_deg must be above 0")
    return np.radians(angles), np.radians(sigmas)


@lru_cache(maxsize=4096)
def coarse_angles(world: World, beam: Beam, site_m: Vector) -> tuple[Row, Row]:
    """A beam as an azimuth and an elevation, each with the deviation of an even spread across it."""
    ahead_m = np.add(site_m, beam_axes(beam)[0])
    share = 1 / math.sqrt(3) if beam.pattern == "hard" else 1.0
    azimuth, elevation = (
        float(predict_arrays(world, quantity, ahead_m, site_m).value)
        for quantity in (AZIMUTH, ELEVATION)
    )
    aside = min(math.radians(beam.half_azimuth_deg) / max(math.cos(elevation), 1e-9), math.pi)
    return (
        angle_row(site_m, AZIMUTH, azimuth, share * aside),
        angle_row(site_m, ELEVATION, elevation, share * math.radians(beam.half_elevation_deg)),
    )


def solve_with_angles(
    world: World,
    measured: Measured,
    chunk: slice,
    beam: Beam | None,
    starts_m: Floats,
    reject_outliers: bool,
    results: Floats,
    outliers: NDArray[np.bool_],
) -> None:
    """Write this chunk of the result rows, and of the (N, 2, m) outliers among the two angles."""
    sensors_m, own, m = measured.sensors_m, results[chunk], len(measured.sensors_m)
    table = np.zeros((len(own), 3, m), MeasuredPath.dtype)  # the paths, and then the two angles
    table["x"], table["y"], table["z"] = sensors_m.T
    table["transmitter_x"], table["transmitter_y"], table["transmitter_z"] = sensors_m[0]
    table["legs"], table["quantity"] = [[2], [0], [0]], [[PATH], [AZIMUTH], [ELEVATION]]
    for k, pair in enumerate((measured[1:3], measured.azimuths, measured.elevations)):
        table["measured"][:, k], table["sigma"][:, k] = (
            each.reshape(-1, m)[chunk] for each in pair
        )
    is_given = ~np.isnan(table["measured"])
    # With no azimuth and no start, the paths were too few.
    is_given &= (is_given[:, 1].any(axis=1) | ~np.isnan(starts_m[chunk, 0]))[:, None, None]
    is_used = is_given.copy()
    if beam:
        for k, row in enumerate(coarse_angles(world, beam, tuple(sensors_m[0].tolist())), 1):
            table[~is_given[:, k, 0], k, 0], is_used[:, k, 0] = row, is_given.any(axis=(1, 2))
    engine = BatchEngine(world, reject_outliers=reject_outliers, min_receivers=2)
    ends = is_used.sum(axis=(1, 2)).cumsum(dtype=np.int64)
    used = table[is_used].view(Records)
    own[:, : rows.PER_SENSOR], details, _ = engine.solve_arrays(used, ends, starts_m[chunk])
    own[:, rows.PER_SENSOR :].reshape(len(own), m, rows.SENSOR_COLUMNS)[is_given[:, 0]] = details
    is_outlier = np.zeros(table.shape, bool)
    is_outlier[is_used] = engine.angles[: len(used), 1] > 0
    outliers[chunk] = (is_outlier & is_given)[:, 1:]
