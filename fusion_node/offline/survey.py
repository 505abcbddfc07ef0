"""Fit the sensors' places, along with their offsets, from dwells whose target is known."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import astuple, replace

from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Receiver, Sensor, Site
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.angle_calibration import (
    QUANTITY_OF,
    Sightings,
    angle_errors,
    sightings_with_truth,
)
from fusion_node.offline.calibration import MIN_DELAYS, Echoes, echoes_with_truth, with_sensors
from fusion_node.offline.tables.emissions import Case

AnySensor = TypeVar("AnySensor", bound=Sensor)

_ROUNDS, _HUBER_ROUNDS, _HUBER_SIGMAS, _OUTLIER_SIGMAS = 40, 25, 1.345, 4.0
# The data cannot fix a coordinate whose error is more than this many of one path's, or this share of
# the network's reach.
_LOOSEST_SIGMAS, _LOOSEST_SHARE = 20.0, 0.1


class PlaceFit(NamedTuple):
    """On the local east, north and up."""

    move_m: Floats  # zero where it is not fixed
    error_m: Floats
    is_fixed: Floats


def _model_of_paths(network: Network, echoes: Echoes, unknowns: Floats) -> tuple[Floats, Floats]:
    """Each path's error, and its slopes by each sensor's move and offsets."""
    own, rows = echoes.sensors, np.arange(len(echoes.sensors))
    places, slopes = network.positions_m + unknowns[:, :3], np.zeros((len(own), *unknowns.shape))
    (sites, sources), legs = echoes.ends_m(network, places), np.array(network.legs_of)[own]
    predicted = predict_paths(network.world, echoes.truths_m, sites, sources, legs)
    paths = predicted.value + unknowns[own, 3]
    # A delay that counts from the direct signal also depends on the baseline between the two ends.
    is_direct = [
        isinstance(s, Receiver) and s.delay_reference == "direct_path"
        for s in network.config.sensors
    ]
    along = predict_paths(VACUUM, sites, sources).by_position * np.array(is_direct)[own, None]
    # The config's place does not count for a sensor whose reports state one.
    slopes[rows, own, :3] = (predicted.by_site - along) * np.isnan(echoes.stated_sites_m)
    slopes[rows, own, 3] = 1.0
    by_source = (predicted.by_transmitter + along) * np.isnan(echoes.stated_sources_m)
    transmitters = np.array(network.transmitter_of)[own]
    for k in range(len(network.config.all_transmitters)):
        slopes[transmitters == k, k, :3] += by_source[transmitters == k]
    measured = network.speed_mps * echoes.delays_s + echoes.offsets_m(network, places)
    return measured - paths, slopes.reshape(len(own), unknowns.size)


def _model(
    network: Network, echoes: Echoes, sightings: dict[str, Sightings], unknowns: Floats
) -> tuple[Floats, Floats]:
    """The same for the paths and then each kind of angle, whose offsets follow that of the paths."""
    parts = [_model_of_paths(network, echoes, unknowns)]
    for column, (angle, seen) in enumerate(sightings.items(), 4):
        own, rows = seen.sensors, np.arange(len(seen.sensors))
        errors, by_site = angle_errors(network, seen, angle, network.positions_m + unknowns[:, :3])
        slopes = np.zeros((len(own), *unknowns.shape))
        slopes[rows, own, :3], slopes[rows, own, column] = by_site, 1.0
        parts.append((errors - unknowns[own, column], slopes.reshape(len(own), unknowns.size)))
    errors, slopes = map(np.concatenate, zip(*parts, strict=True))
    return errors, slopes


def _scale_m(network: Network, sensors: Integers, truths_m: Floats) -> float:
    """The network's reach. Sensors of angles need no baseline, and go by their targets' ranges."""
    if not network.has_angles:
        return network.reach_m
    ranges_m = np.linalg.norm(truths_m - np.array(network.positions_m)[sensors], axis=1)
    return max(network.reach_m, float(np.median(ranges_m)))


def fit_places(network: Network, cases: Sequence[Case]) -> list[PlaceFit]:
    """By Gauss-Newton: first with Huber's weights, and at last by least squares without the outliers."""
    echoes, count = echoes_with_truth(network, cases), len(network.ids)
    angles = list(QUANTITY_OF) if network.has_angles else []
    sightings = {angle: sightings_with_truth(cases, angle) for angle in angles}
    parts: list[Echoes | Sightings] = [echoes, *sightings.values()]
    sensors = np.concatenate([part.sensors for part in parts])
    scale_m = _scale_m(network, sensors, np.concatenate([part.truths_m for part in parts]))
    # Each quantity of each sensor has a noise of its own, and `own` says whose a measurement is.
    own = np.concatenate([k * count + part.sensors for k, part in enumerate(parts)])
    of_angles = [each.sigma if each else 1.0 for each in (*network.azimuths, *network.elevations)]
    stated = np.array([*network.sigmas_m, *of_angles])[: count * len(parts)]
    dwells, shares_offset = np.zeros(len(own), int), np.zeros(len(own), bool)
    dwells[: len(echoes.dwells)] = np.unique(echoes.dwells, return_inverse=True)[1]
    shares_offset[: len(echoes.dwells)] = np.array(network.shares_offset)[echoes.sensors]
    unknowns = np.zeros((count, 3 + len(parts)))
    prior = np.tile([scale_m**-2] * 3 + [(1e4 * scale_m) ** -2] + [1e-2] * len(angles), count)
    weights, sigmas = 1 / stated[own] ** 2, stated
    for number in range(_ROUNDS):
        errors, slopes = _model(network, echoes, sightings, unknowns)
        # Each emission's time is fitted too, as a weighted mean. That takes a share of each variance.
        own_weights = weights * shares_offset
        taken = own_weights / np.maximum(np.bincount(dwells, own_weights), 1e-300)[dwells]
        means = np.zeros((dwells.max() + 1, 1 + slopes.shape[1]))
        np.add.at(means, dwells, taken[:, None] * np.column_stack([errors, slopes]))
        means = means[dwells] * shares_offset[:, None]
        errors, slopes = errors - means[:, 0], slopes - means[:, 1:]
        information = slopes.T @ (weights[:, None] * slopes)
        covariance = np.linalg.inv(information + np.diag(prior + 1e-12 * information.diagonal()))
        step = covariance @ (slopes.T @ (weights * errors) - prior * unknowns.ravel())
        unknowns += step.reshape(unknowns.shape)
        left = abs(errors - slopes @ step)
        left /= np.sqrt(
            np.maximum(1 - taken - weights * ((slopes @ covariance) * slopes).sum(1), 0.05)
        )
        # A few dozen paths say little of one sensor's noise, so none is taken as better than the rest.
        pooled = stated * max(1.4826 * np.median(left / stated[own]), 1e-3)
        typical = [
            1.4826 * np.median(left[own == i]) if (own == i).any() else 0.0
            for i in range(len(stated))
        ]
        sigmas = np.maximum(pooled, typical)
        deviations = left / sigmas[own] + 1e-12
        trust = (
            np.minimum(_HUBER_SIGMAS / deviations, 1.0)
            if number < _HUBER_ROUNDS
            else deviations < _OUTLIER_SIGMAS
        )
        weights = (trust + 1e-9) / sigmas[own] ** 2
    errors_m = np.sqrt(covariance.diagonal()).reshape(unknowns.shape)[:, :3]
    is_fixed = (
        errors_m < np.minimum(_LOOSEST_SIGMAS * sigmas[:count], _LOOSEST_SHARE * scale_m)[:, None]
    )
    is_fixed &= np.bincount(sensors, minlength=count)[:, None] >= MIN_DELAYS
    return list(map(PlaceFit, unknowns[:, :3] * is_fixed, errors_m, is_fixed))


def moved(network: Network, fits: Sequence[PlaceFit]) -> Config:
    """Local coordinates stay as they were, even where the first sensor's site was their origin."""
    frame = network.frame
    places = dict(zip(network.ids, zip(network.positions_m, fits, strict=True), strict=True))

    def with_fit(sensor: AnySensor) -> AnySensor:
        position_m, fit = places[sensor.id]
        if not fit.move_m.any():
            return sensor
        digits = 2 - int(np.floor(np.log10(fit.error_m.min())))
        x, y, z = np.round(position_m + fit.move_m, digits).tolist()
        if sensor.site and frame:
            return replace(
                sensor,
                site=Site(*(round(value, 10) for value in astuple(frame.geodetic((x, y, z))))),
            )
        return replace(sensor, position_m=(x, y, z))

    config = with_sensors(network.config, with_fit)
    return replace(config, node=replace(config.node, origin=frame.origin)) if frame else config
