"""Locate a target from its echo delays, and any angles."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusion_node.numerics.arrays import Floats
from fusion_node.solver import rows
from fusion_node.solver.engine import Engine
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.beam import MAX_LENGTH_M, SPEED_OF_LIGHT_MPS, Beam, range_limits
from fusion_node.solver.model.world import World
from fusion_node.solver.options import (
    ARCE,
    FAILURES,
    FLAGS_OF_MASK,
    HEIGHT_CLAMPED,
    SOLVED,
    estimator_named,
)
from fusion_node.solver.with_angles import Measured, checked_angles, solve_with_angles

_CHUNK_ROWS = 2048
_KNOWN_HEIGHT_M = 1e-3  # a known height is a layer this thick each way


def _no_flags() -> NDArray[np.bool_]:
    return np.zeros(0, bool)


@dataclass(frozen=True, eq=False)
class Fix:
    """What `locate` found. For a batch, each field gains a leading axis of length N."""

    position_m: Floats
    """(3,) The estimator's position, in the sensors' coordinates."""
    covariance_m2: Floats
    """(3, 3) The expected outer product of that position's error."""
    posterior_mean_m: Floats
    """(3,) The position with the least expected squared error."""
    posterior_covariance_m2: Floats
    """(3, 3)"""
    ranges_m: Floats
    """(m,) Each sensor's measured distance from the target, δ; NaN for a miss."""
    residuals_m: Floats
    """(m,) δ less the sensor's distance from the position."""
    outliers: NDArray[np.bool_]
    """(m,) Which delays disagreed with the rest."""
    flags: tuple[str, ...] | list[tuple[str, ...]]
    """Any of partial, beam_edge, range_clamped, height_clamped, ambiguous, poor_fit, long_leg,
    not_converged, height_outlier, unchecked."""
    iterations: int | NDArray[np.int64] | None
    """Of the EDM stage; None for an estimator that has none."""
    eigenratio: float | Floats | None
    """Of the EDM stage; None for an estimator that has none."""
    azimuth_outliers: NDArray[np.bool_] = field(default_factory=_no_flags, kw_only=True)
    """(m,) Which azimuths disagreed with the rest."""
    elevation_outliers: NDArray[np.bool_] = field(default_factory=_no_flags, kw_only=True)
    """(m,) The same for the elevations."""


def locate(
    sensors_m: ArrayLike,
    delays_s: ArrayLike,
    sigma_s: ArrayLike,
    beam: Beam | None = None,
    estimator: str = "edmar1",
    refine: bool = True,
    *,
    reject_outliers: bool = True,
    propagation_speed_mps: float = SPEED_OF_LIGHT_MPS,
    threads: int | None = None,
    height_min_m: float | None = None,
    height_max_m: float | None = None,
    azimuths_deg: ArrayLike | None = None,
    azimuth_sigma_deg: ArrayLike | None = None,
    elevations_deg: ArrayLike | None = None,
    elevation_sigma_deg: ArrayLike | None = None,
) -> Fix:
    """Locate one detection, or a batch of them.

    Args:
        sensors_m: (m, 3) east, north, up of each sensor, the transmitter first.
        delays_s: (m,) or (N, m) times from transmission to echo. NaN marks a miss, which may
            be the transmitter's if three receivers or more remain.
        sigma_s: The delays' standard deviations; broadcasts against `delays_s`.
        beam: Where the transmitter looks, or None for anywhere.
        estimator: edmar1, edmar2, edmr1, edmr2 or arce.
        refine: False gives the EDM stage's own point, as the paper does.
        reject_outliers: False keeps every delay in the fix.
        propagation_speed_mps: The speed of the signal.
        threads: How many may share a large batch; by default one for each processor. The results
            do not depend on it.
        height_min_m: The least up coordinate that a target can have.
        height_max_m: The greatest.
        azimuths_deg: Each sensor's azimuth to the target, clockwise from +y, in the shape of
            `delays_s`; NaN for none. With azimuths one sensor is enough, and a direction finder
            is a sensor whose delay is NaN. One or two sensors with
            no elevations and no beam need both limits on height, which may then be equal.
        azimuth_sigma_deg: Their standard deviations; broadcasts like `sigma_s`.
        elevations_deg: The same for elevations, up from the x-y plane.
        elevation_sigma_deg: Their standard deviations.

    Raises:
        ValueError: For a bad argument, or a single detection that cannot be solved. In a batch,
            such a row gives NaN.
    """
    estimator_named(estimator)
    sensors, paths_m, sigmas_m = checked_arrays(
        sensors_m, delays_s, sigma_s, propagation_speed_mps, fewest=3 if azimuths_deg is None else 1
    )
    if azimuths_deg is not None or elevations_deg is not None:
        if (
            elevations_deg is None
            and beam is None
            and len(sensors) < 3
            and None in (height_min_m, height_max_m)
        ):
            raise ValueError("nothing here measures the height; give height_min_m and height_max_m")
        if height_min_m is not None and height_min_m == height_max_m:
            world = World(
                height_min_m - _KNOWN_HEIGHT_M, height_min_m + _KNOWN_HEIGHT_M, is_level=True
            )
        else:
            world = checked_world(height_min_m, height_max_m)
        angles = (
            checked_angles("azimuth", azimuths_deg, azimuth_sigma_deg, paths_m.shape),
            checked_angles("elevation", elevations_deg, elevation_sigma_deg, paths_m.shape),
        )
        measured = Measured(sensors, paths_m, sigmas_m, *angles)
        return _locate_with_angles(world, measured, beam, estimator, reject_outliers, threads)
    world = checked_world(height_min_m, height_max_m)
    return locate_in(
        world, sensors, paths_m, sigmas_m, beam, estimator, refine, reject_outliers, threads
    )


def locate_in(
    world: World,
    sensors_m: Floats,
    paths_m: Floats,
    sigmas_m: Floats,
    beam: Beam | None,
    estimator: str,
    refine: bool,
    reject_outliers: bool = True,
    threads: int | None = None,
) -> Fix:
    """`locate` for paths that are checked, with a config's limits and air."""
    method, single, m = estimator_named(estimator), paths_m.ndim == 1, len(sensors_m)
    paths_m, sigmas_m = paths_m.reshape(-1, m), sigmas_m.reshape(-1, m)
    geometries = Geometries(1, m, world)
    geometries.fill(0, sensors_m, beam if method.uses_beam else None)
    results = np.empty((len(paths_m), rows.PER_SENSOR + rows.SENSOR_COLUMNS * m))

    def solve_chunk(chunk: slice) -> None:
        engine = Engine(geometries, method, refine=refine, reject_outliers=reject_outliers)
        engine.solve_arrays(0, range_limits(beam), paths_m[chunk], sigmas_m[chunk], results[chunk])

    in_chunks(solve_chunk, len(paths_m), threads)
    return as_fix(results, single, has_edm_stage=method.method != ARCE)


def _locate_with_angles(
    world: World,
    measured: Measured,
    beam: Beam | None,
    estimator: str,
    reject_outliers: bool,
    threads: int | None,
) -> Fix:
    """The paths alone give the start, where they are enough for the estimator."""
    single, m = measured.paths_m.ndim == 1, len(measured.sensors_m)
    count = measured.paths_m.size // m
    results = np.full((count, rows.PER_SENSOR + rows.SENSOR_COLUMNS * m), np.nan)
    starts_m, outliers = np.full((count, 3), np.nan), np.zeros((count, 2, m), bool)
    if m >= 3:
        paths_m, sigmas_m = measured.paths_m.reshape(-1, m), measured.sigmas_m.reshape(-1, m)
        first = locate_in(
            world,
            measured.sensors_m,
            paths_m,
            sigmas_m,
            beam,
            estimator,
            True,
            reject_outliers,
            threads,
        )
        starts_m = first.position_m.copy()

    def solve_chunk(chunk: slice) -> None:
        solve_with_angles(
            world, measured, chunk, beam, starts_m, reject_outliers, results, outliers
        )

    in_chunks(solve_chunk, count, threads)
    if world.is_level:  # a known height is no limit that holds the fix back
        results[:, rows.FLAGS] = np.nan_to_num(results[:, rows.FLAGS]).astype(int) & ~HEIGHT_CLAMPED
    fix, outliers = (
        as_fix(results, single, has_edm_stage=False),
        outliers[0] if single else outliers,
    )
    return replace(
        fix, azimuth_outliers=outliers[..., 0, :], elevation_outliers=outliers[..., 1, :]
    )


def in_chunks(solve: Callable[[slice], None], count: int, threads: int | None) -> None:
    if threads is not None and threads < 1:
        raise ValueError(f"threads must be 1 or more, not {threads}")
    chunks = [slice(start, start + _CHUNK_ROWS) for start in range(0, count, _CHUNK_ROWS)]
    workers = min(len(chunks), threads or os.cpu_count() or 1)
    if workers > 1:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(solve, chunks))
    else:
        for chunk in chunks:
            solve(chunk)


def checked_world(
    height_min_m: float | None, height_max_m: float | None, range_max_m: float | None = None
) -> World:
    low = -math.inf if height_min_m is None else float(height_min_m)
    high = math.inf if height_max_m is None else float(height_max_m)
    if not low < high:
        raise ValueError(f"height_min_m must be below height_max_m, not {low} and {high}")
    if range_max_m is not None and not range_max_m > 0:
        raise ValueError(f"range_max_m must be above 0, not {range_max_m}")
    return World(low, high, float(range_max_m or math.inf))


def checked_arrays(
    sensors_m: ArrayLike,
    delays_s: ArrayLike,
    sigma_s: ArrayLike,
    speed_mps: float,
    name: str = "delays_s",
    fewest: int = 3,
) -> tuple[Floats, Floats, Floats]:
    """The sensors, the paths and their sigmas. `name` is what the caller calls the delays."""
    if not 0 < speed_mps < np.inf:
        raise ValueError(f"propagation_speed_mps must be above 0, not {speed_mps}")
    sensors = np.asarray(sensors_m, dtype=np.float64)
    delays, sigmas = np.asarray(delays_s, dtype=np.float64), np.asarray(sigma_s, dtype=np.float64)
    if sensors.ndim != 2 or sensors.shape[1] != 3 or len(sensors) < fewest:
        raise ValueError(f"sensors_m must have shape (m, 3) with m ≥ {fewest}, not {sensors.shape}")
    if not (np.abs(sensors) <= MAX_LENGTH_M).all():
        raise ValueError("sensors_m must be finite, and in metres")
    m = len(sensors)
    if delays.ndim not in (1, 2) or delays.shape[-1] != m:
        raise ValueError(f"{name} must have shape ({m},) or (N, {m}), not {delays.shape}")
    try:
        spread = np.broadcast_to(sigmas, delays.shape)
    except ValueError:
        raise ValueError(
            f"sigma_s of shape {sigmas.shape} does not broadcast to {name}, {delays.shape}"
        ) from None
    # A sigma of a row's own spoils only that row; one that all rows share is a bad argument.
    if sigmas.ndim < 2 and (sigmas <= 0).any() and ((spread <= 0) & ~np.isnan(delays)).any():
        raise ValueError("sigma_s must be above 0")
    with np.errstate(over="ignore"):
        return sensors, delays * speed_mps, spread * speed_mps


def as_fix(results: Floats, single: bool, *, has_edm_stage: bool) -> Fix:
    if single and (outcome := int(results[0, rows.OUTCOME])) != SOLVED:
        raise ValueError(f"cannot locate: {FAILURES[outcome][1]}")
    m = (results.shape[1] - rows.PER_SENSOR) // rows.SENSOR_COLUMNS
    results = results[0] if single else results

    def columns(start: int, *shape: int) -> Floats:
        width = shape[0] * (shape[1] if len(shape) > 1 else 1)
        return results[..., start : start + width].reshape(*results.shape[:-1], *shape)

    def whole(column: int) -> NDArray[np.int64]:
        return np.asarray(np.fmax(results[..., column], 0), dtype=np.int64)

    masks, iterations = whole(rows.FLAGS).tolist(), whole(rows.ITERATIONS)
    eigenratio = results[..., rows.EIGENRATIO]
    sensors = columns(rows.PER_SENSOR, m, rows.SENSOR_COLUMNS)
    return Fix(
        position_m=columns(rows.POSITION, 3),
        covariance_m2=columns(rows.COVARIANCE, 3, 3),
        posterior_mean_m=columns(rows.POSTERIOR_MEAN, 3),
        posterior_covariance_m2=columns(rows.POSTERIOR_COVARIANCE, 3, 3),
        ranges_m=sensors[..., rows.DELTA],
        residuals_m=sensors[..., rows.RESIDUAL],
        outliers=sensors[..., rows.OUTLIER] == 1,
        azimuth_outliers=np.zeros(sensors.shape[:-1], bool),
        elevation_outliers=np.zeros(sensors.shape[:-1], bool),
        flags=FLAGS_OF_MASK[masks] if single else [FLAGS_OF_MASK[mask] for mask in masks],
        iterations=(int(iterations) if single else iterations) if has_edm_stage else None,
        eigenratio=(float(eigenratio) if single else eigenratio) if has_edm_stage else None,
    )
