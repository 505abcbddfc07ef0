"""Fit each sensor's delay offset and noise from dwells whose target is known."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fusion_node.config.air import leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Sensor
from fusion_node.offline.tables.sheet import Look

AnySensor = TypeVar("AnySensor", bound=Sensor)

MIN_DELAYS = 10
# Tukey's biweight at this width is 95% as efficient as the mean, and ignores what lies beyond it.
_BIWEIGHT_WIDTH = 4.685
_MAD_TO_SIGMA = 1 / NormalDist().inv_cdf(0.75)
_LEAST_SIGMA_M = 1e-6


class SensorFit(NamedTuple):
    offset_s: float
    offset_error_s: float  # the standard error, if the errors are independent
    sigma_s: float
    delays: int
    outliers: int


def fit_sensors(network: Network, looks: Sequence[Look]) -> list[SensorFit | None]:
    """A fit for each sensor, from its delays that have truth; None for one with too few."""
    echoes = [
        (i, look.reports[i].delays_s[k], *truth)
        for look in looks
        for (i, k), truth in look.truths_m.items()
    ]
    table, sites = np.array(echoes), np.array(network.positions_m)
    sensors, truths = table[:, 0].astype(int), table[:, 2:]
    paths = sum(leg_lengths_m(network.world, site, truths) for site in (sites[0], sites[sensors]))
    paths -= np.array(network.path_offsets_m(network.positions_m))[sensors]
    errors = table[:, 1] - paths / network.speed_mps
    fits: list[SensorFit | None] = []
    for i, sensor in enumerate(network.config.sensors):
        offsets = errors[sensors == i] + sensor.delay_offset_s
        enough = len(offsets) >= MIN_DELAYS
        fits.append(_biweight(offsets, _LEAST_SIGMA_M / network.speed_mps) if enough else None)
    return fits


def _biweight(values: NDArray[np.float64], least_sigma: float) -> SensorFit:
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
    def with_fit(sensor: AnySensor, fit: SensorFit | None) -> AnySensor:
        if fit is None:
            return sensor
        # Keep the digits that the noise leaves meaningful, however large the offset.
        digits = 3 - math.floor(math.log10(fit.sigma_s))
        return replace(
            sensor, delay_offset_s=round(fit.offset_s, digits), sigma_s=round(fit.sigma_s, digits)
        )

    receivers = tuple(map(with_fit, config.receivers, fits[1:]))
    return replace(config, transmitter=with_fit(config.transmitter, fits[0]), receivers=receivers)
