"""Fit each sensor's delay offset and noise from dwells whose target is known."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from fusion_node.calibration.paths import predict_paths
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Sensor
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.tables.emissions import Case

AnySensor = TypeVar("AnySensor", bound=Sensor)

MIN_DELAYS = 10
# Tukey's biweight at this width is 95% as efficient as the mean, and ignores what lies beyond it.
_BIWEIGHT_WIDTH = 4.685
_MAD_TO_SIGMA = 1 / NormalDist().inv_cdf(0.75)
_LEAST_SIGMA_M = 1e-6
_ROUNDS = 200


class SensorFit(NamedTuple):
    offset_s: float
    offset_error_s: float  # the standard error, if the errors are independent
    sigma_s: float
    delays: int
    outliers: int


class Echoes(NamedTuple):
    dwells: Integers
    sensors: Integers
    delays_s: Floats
    truths_m: Floats


def echoes_with_truth(network: Network, cases: Sequence[Case]) -> Echoes:
    rows = []
    for number, case in enumerate(cases):
        for (i, k), truth_m in case.truths_m.items():
            if report := case.dwell.reports.get(i):  # else it is another radar's
                since_s = 0.0
                if network.shares_offset[i]:  # Its delays count from a time of its own choosing.
                    since_s = 1e-6 * (report.time_us - case.dwell.time_us)
                rows.append((number, i, report.delays_s[k] + since_s, *truth_m))
    table = np.array(rows)
    return Echoes(table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2], table[:, 3:])


def fit_sensors(network: Network, cases: Sequence[Case]) -> list[SensorFit | None]:
    """A fit for each sensor, from its delays that have truth; None for one with too few."""
    dwells, sensors, delays_s, truths = echoes_with_truth(network, cases)
    sites, sources, legs, shares_offset = (
        np.array(each)[sensors]
        for each in (network.positions_m, network.sources_m, network.legs_of, network.shares_offset)
    )
    paths = predict_paths(network.world, truths, sites, sources, legs).value
    paths -= np.array(network.path_offsets_m(network.positions_m))[sensors]
    errors = delays_s - paths / network.speed_mps
    arrival_errors, arrival_sensors = _without_emission_times(
        errors[shares_offset], dwells[shares_offset], sensors[shares_offset]
    )
    errors = np.concatenate([errors[~shares_offset], arrival_errors])
    sensors = np.concatenate([sensors[~shares_offset], arrival_sensors])
    fits: list[SensorFit | None] = []
    for i, sensor in enumerate(network.config.sensors):
        offsets = errors[sensors == i] + sensor.delay_offset_s
        enough = len(offsets) >= MIN_DELAYS
        fits.append(_biweight(offsets, _LEAST_SIGMA_M / network.speed_mps) if enough else None)
    return fits


def _without_emission_times(
    errors: Floats, emissions: Integers, sensors: Integers
) -> tuple[Floats, Integers]:
    """Fit each emission's time and each receiver's offset in turn, robustly, and take off the times.

    Only the offsets' differences can be known, so their median is kept at zero.
    """
    is_checked = np.bincount(emissions)[emissions] > 2
    errors, sensors = errors[is_checked], sensors[is_checked]
    if not len(errors):
        return errors, sensors
    emissions = np.unique(emissions[is_checked], return_inverse=True)[1]
    counts, own = np.bincount(emissions), np.unique(sensors, return_inverse=True)[1]
    offsets, weights = np.zeros(own.max() + 1), np.ones(len(errors))
    for _ in range(_ROUNDS):
        times = np.bincount(emissions, weights * (errors - offsets[own])) / np.bincount(
            emissions, weights
        )
        offsets = np.bincount(own, weights * (errors - times[emissions])) / np.bincount(
            own, weights
        )
        offsets -= np.median(offsets[own])
        left = errors - times[emissions] - offsets[own]
        scale = 1.345 * _MAD_TO_SIGMA * np.median(np.abs(left)) + 1e-15
        weights = np.minimum(scale / (np.abs(left) + 1e-300), 1.0)  # Huber's
    # An emission's fitted time has taken up one of its degrees of freedom.
    return offsets[own] + left * np.sqrt(counts / (counts - 1))[emissions], sensors


def _biweight(values: Floats, least_sigma: float) -> SensorFit:
    centre = float(np.median(values))
    sigma = max(_MAD_TO_SIGMA * float(np.median(np.abs(values - centre))), least_sigma)
    for _ in range(50):
        closeness = np.clip(1 - ((values - centre) / (_BIWEIGHT_WIDTH * sigma)) ** 2, 0, None)
        centre = float(np.average(values, weights=closeness**2))
    # The sandwich formula: the spread of the influence function over its mean slope.
    influence, slope = (values - centre) * closeness**2, closeness * (5 * closeness - 4)
    error = math.sqrt(float(np.sum(influence**2))) / float(np.sum(slope))
    return SensorFit(centre, error, sigma, len(values), int(np.sum(closeness == 0)))


def calibrated(config: Config, fits: Sequence[SensorFit | None]) -> Config:
    fit_of = {sensor.id: fit for sensor, fit in zip(config.sensors, fits, strict=True)}

    def with_fit(sensor: AnySensor) -> AnySensor:
        if (fit := fit_of[sensor.id]) is None:
            return sensor
        # Keep the digits that the noise leaves meaningful, however large the offset.
        digits = 3 - math.floor(math.log10(fit.sigma_s))
        return replace(
            sensor, delay_offset_s=round(fit.offset_s, digits), sigma_s=round(fit.sigma_s, digits)
        )

    return with_sensors(config, with_fit)


def with_sensors(config: Config, change: Callable[[Any], Any]) -> Config:
    return replace(
        config,
        transmitter=config.transmitter and change(config.transmitter),
        transmitters=tuple(map(change, config.transmitters)),
        receivers=tuple(map(change, config.receivers)),
    )
