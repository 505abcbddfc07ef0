"""Fit each sensor's delay offset and noise from dwells whose target is known."""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from fusion_node.calibration.paths import predict_paths
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Sensor, Transmitter
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.tables.emissions import Case
from fusion_node.wire.messages import Report

AnySensor = TypeVar("AnySensor", bound=Sensor)

MIN_DELAYS = 10
# Tukey's biweight at this width is 95% as efficient as the mean, and ignores what lies beyond it.
_BIWEIGHT_WIDTH = 4.685
_MAD_TO_SIGMA = 1 / NormalDist().inv_cdf(0.75)
_LEAST_SIGMA_M = 1e-6
_ROUNDS = 200
_NOWHERE = (math.nan,) * 3


class Fit(NamedTuple):
    """Of one quantity that a sensor measures, in that quantity's unit."""

    offset: float
    offset_error: float  # the standard error, if the errors are independent
    sigma: float
    values: int
    outliers: int


class SensorFit(NamedTuple):
    """The fit of its delays."""

    offset_s: float
    offset_error_s: float
    sigma_s: float
    delays: int
    outliers: int


class Echoes(NamedTuple):
    dwells: Integers
    sensors: Integers
    delays_s: Floats
    truths_m: Floats
    # Where the reports put the sensor and its transmitter; NaN for one at its place in the config.
    stated_sites_m: Floats
    stated_sources_m: Floats

    def ends_m(self, network: Network, places_m: Floats) -> tuple[Floats, Floats]:
        """Of each echo, its sensor's place and its source's, if the config had these places."""
        sources_m = np.array(network.sources_at([(x, y, z) for x, y, z in places_m.tolist()]))
        sites_m, sources_m = (
            np.where(np.isnan(stated), usual[self.sensors], stated)
            for stated, usual in (
                (self.stated_sites_m, places_m),
                (self.stated_sources_m, sources_m),
            )
        )
        return sites_m, sources_m

    def offsets_m(self, network: Network, places_m: Floats) -> Floats:
        """What to add to speed × delay to get each path."""
        offsets_m = np.array(network.path_offsets_m([(x, y, z) for x, y, z in places_m.tolist()]))
        offsets_m, (sites_m, sources_m) = offsets_m[self.sensors], self.ends_m(network, places_m)
        has_moved = ~np.isnan(self.stated_sites_m[:, 0]) | ~np.isnan(self.stated_sources_m[:, 0])
        for k in np.flatnonzero(has_moved):
            offsets_m[k] = network.pair_offset_m(self.sensors[k], sources_m[k], sites_m[k])
        return np.asarray(offsets_m)


def detections_with_truth(case: Case) -> Iterator[tuple[int, int, Report, list[float]]]:
    """Each one's sensor, index, report and truth. A case may also hold the truth of other dwells."""
    for i, k in case.dwell.echoes():
        if truth_m := case.truths_m.get((i, k)):
            yield i, k, case.dwell.reports[i], truth_m


def echoes_with_truth(network: Network, cases: Sequence[Case]) -> Echoes:
    rows = []
    for number, case in enumerate(cases):
        for i, k, report, truth_m in detections_with_truth(case):
            if not report.delays_s:  # It is a direction finder's.
                continue
            since_s = 0.0
            if network.shares_offset[i]:  # Its delays count from a time of its own choosing.
                since_s = 1e-6 * (report.time_us - case.dwell.time_us)
            source = case.dwell.reports.get(network.transmitter_of[i])
            ends_m = (
                *(report.position_m or _NOWHERE),
                *((source and source.position_m) or _NOWHERE),
            )
            rows.append((number, i, report.delays_s[k] + since_s, *truth_m, *ends_m))
    table = np.array(rows).reshape(-1, 12)
    return Echoes(
        table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2], *np.hsplit(table[:, 3:], 3)
    )


def fit_sensors(network: Network, cases: Sequence[Case]) -> list[SensorFit | None]:
    """A fit for each sensor, from its delays that have truth; None for one with too few."""
    echoes, places_m = echoes_with_truth(network, cases), np.array(network.positions_m)
    dwells, sensors, delays_s, truths, *_ = echoes
    legs, shares_offset = (
        np.array(each)[sensors] for each in (network.legs_of, network.shares_offset)
    )
    paths = predict_paths(network.world, truths, *echoes.ends_m(network, places_m), legs).value
    paths -= echoes.offsets_m(network, places_m)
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
        least_s = _LEAST_SIGMA_M / network.speed_mps
        fits.append(SensorFit(*biweight(offsets, least_s)) if enough else None)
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


def biweight(values: Floats, least_sigma: float) -> Fit:
    centre = float(np.median(values))
    sigma = max(_MAD_TO_SIGMA * float(np.median(np.abs(values - centre))), least_sigma)
    for _ in range(50):
        closeness = np.clip(1 - ((values - centre) / (_BIWEIGHT_WIDTH * sigma)) ** 2, 0, None)
        centre = float(np.average(values, weights=closeness**2))
    # The sandwich formula: the spread of the influence function over its mean slope.
    influence, slope = (values - centre) * closeness**2, closeness * (5 * closeness - 4)
    error = math.sqrt(float(np.sum(influence**2))) / float(np.sum(slope))
    return Fit(centre, error, sigma, len(values), int(np.sum(closeness == 0)))


def rounded(offset: float, sigma: float) -> tuple[float, float]:
    """To the digits that the noise leaves meaningful, however large the offset."""
    digits = 3 - math.floor(math.log10(sigma))
    return round(offset, digits), round(sigma, digits)


def calibrated(config: Config, fits: Sequence[SensorFit | None]) -> Config:
    fit_of = {sensor.id: fit for sensor, fit in zip(config.sensors, fits, strict=True)}

    def with_fit(sensor: AnySensor) -> AnySensor:
        if (fit := fit_of[sensor.id]) is None:
            return sensor
        offset_s, sigma_s = rounded(fit.offset_s, fit.sigma_s)
        noise = {"sigma_s": sigma_s}
        if isinstance(sensor, Transmitter) and sensor.range_sigma_m:
            sigma_m = fit.sigma_s * config.node.propagation_speed_mps / 2
            noise = {"range_sigma_m": rounded(0.0, sigma_m)[1]}
        return replace(sensor, delay_offset_s=offset_s, **noise)

    return with_sensors(config, with_fit)


def with_sensors(config: Config, change: Callable[[Any], Any]) -> Config:
    return replace(
        config,
        transmitter=config.transmitter and change(config.transmitter),
        transmitters=tuple(map(change, config.transmitters)),
        receivers=tuple(map(change, config.receivers)),
        direction_finders=tuple(map(change, config.direction_finders)),
    )
