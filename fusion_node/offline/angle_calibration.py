"""Fit each sensor's offsets and noise in azimuth and elevation, from targets that are known."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Config
from fusion_node.diagnosis.angles.places import stated_angle
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.calibration import (
    MIN_DELAYS,
    Fit,
    biweight,
    detections_with_truth,
    rounded,
    with_sensors,
)
from fusion_node.offline.tables.emissions import Case
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION

QUANTITY_OF = {"azimuth": AZIMUTH, "elevation": ELEVATION}
_LEAST_SIGMA_DEG, _MOST_SIGMA_DEG = 1e-6, 90.0

# By sensor and "azimuth" or "elevation", in degrees. An angle that is seen too seldom has None.
AngleFits = dict[tuple[int, str], Fit | None]


class Sightings(NamedTuple):
    """The azimuths, or the elevations, that have truth."""

    sensors: Integers
    angles: Floats  # in radians, as they were stated
    truths_m: Floats
    stated_sites_m: Floats  # NaN for a sensor that stays at its place in the config


def sightings_with_truth(cases: Sequence[Case], angle: str) -> Sightings:
    rows = [
        (i, math.radians(stated), *truth_m, *(report.position_m or [math.nan] * 3))
        for case in cases
        for i, k, report, truth_m in detections_with_truth(case)
        if (stated := stated_angle(report, k, angle)) is not None
    ]
    table = np.array(rows).reshape(-1, 8)
    return Sightings(table[:, 0].astype(int), table[:, 1], table[:, 2:5], table[:, 5:])


def angle_errors(
    network: Network, sightings: Sightings, angle: str, places_m: Floats
) -> tuple[Floats, Floats]:
    """With the sensors at these places: each error in radians, and its slope by its sensor's place.

    A sensor's errors are all within half a turn of their circular mean, so that they can be averaged.
    """
    from fusion_node.solver.model.predictions import predict_arrays

    own, stays = sightings.sensors, np.isnan(sightings.stated_sites_m)
    sites_m = np.where(stays, places_m[own], sightings.stated_sites_m)
    predicted = predict_arrays(network.world, QUANTITY_OF[angle], sightings.truths_m, sites_m)
    errors = sightings.angles - predicted.value
    means = np.arctan2(np.bincount(own, np.sin(errors)), np.bincount(own, np.cos(errors)))[own]
    return means + (errors - means + math.pi) % math.tau - math.pi, predicted.by_site * stays


def fit_angles(network: Network, cases: Sequence[Case]) -> AngleFits:
    fits: AngleFits = {}
    for angle, measures in zip(QUANTITY_OF, (network.azimuths, network.elevations), strict=True):
        if not any(measures):
            continue
        sightings = sightings_with_truth(cases, angle)
        errors = angle_errors(network, sightings, angle, np.array(network.positions_m))[0]
        for i in (i for i, own in enumerate(measures) if own):
            own_deg = np.degrees(errors[sightings.sensors == i])
            fits[i, angle] = (
                biweight(own_deg, _LEAST_SIGMA_DEG) if len(own_deg) >= MIN_DELAYS else None
            )
    return fits


def with_angle_fits(config: Config, fits: AngleFits) -> Config:
    changes: dict[str, dict[str, Any]] = {sensor.id: {} for sensor in config.sensors}
    ids = list(changes)
    for (i, angle), fit in fits.items():
        if fit:
            offset_deg, sigma_deg = rounded(fit.offset, min(fit.sigma, _MOST_SIGMA_DEG))
            changes[ids[i]] |= {f"{angle}_offset_deg": offset_deg, f"{angle}_sigma_deg": sigma_deg}
    return with_sensors(config, lambda sensor: replace(sensor, **changes[sensor.id]))
