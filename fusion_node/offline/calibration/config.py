"""Write a fit into a config."""

import math
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import astuple, replace

from fusion_node.calibration import unknowns
from fusion_node.calibration.unknowns import MOVE, STRETCH, WIND, entry_of
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Node, Sensor, Site, Transmitter
from fusion_node.offline.calibration.fit import NetworkFit

AnySensor = TypeVar("AnySensor", bound=Sensor)

ANGLES = {unknowns.AZIMUTH_OFFSET: "azimuth", unknowns.ELEVATION_OFFSET: "elevation"}
_LEAST_SIGMA_M, _LEAST_SIGMA_DEG, _MOST_SIGMA_DEG = 1e-6, 1e-6, 90.0


def _rounded(value: float, sigma: float) -> float:
    """To the digits that the noise leaves meaningful, however large the value."""
    return round(float(value), 3 - math.floor(math.log10(sigma)))


def _delay_keys(network: Network, fit: NetworkFit, i: int) -> dict[str, Any]:
    sensor, entry = network.config.sensors[i], entry_of(i, unknowns.PATH_OFFSET)
    keys, sigma_s = dict[str, Any](), network.sigmas_s[i]
    if (noise := fit.noises.get(entry)) and noise.sigma is not None:
        sigma_m = max(noise.sigma, _LEAST_SIGMA_M)
        sigma_s = sigma_m / network.speed_mps
        if isinstance(sensor, Transmitter) and sensor.range_sigma_m:
            keys["range_sigma_m"] = _rounded(sigma_m / 2, sigma_m / 2)
        else:
            keys["sigma_s"] = _rounded(sigma_s, sigma_s)
    path_m = fit.values[entry] + fit.values[unknowns.SHARED_OFFSET] * (not network.shares_offset[i])
    if path_m:
        keys["delay_offset_s"] = _rounded(
            sensor.delay_offset_s + path_m / network.speed_mps, sigma_s
        )
    return keys


def _angle_keys(network: Network, fit: NetworkFit, i: int, place: int) -> dict[str, Any]:
    sensor, angle, keys = network.config.sensors[i], ANGLES[place], dict[str, Any]()
    sigma_deg = getattr(sensor, f"{angle}_sigma_deg")
    if (noise := fit.noises.get(entry_of(i, place))) and noise.sigma is not None:
        sigma_deg = min(max(math.degrees(noise.sigma), _LEAST_SIGMA_DEG), _MOST_SIGMA_DEG)
        keys[f"{angle}_sigma_deg"] = _rounded(sigma_deg, sigma_deg)
    if offset := fit.values[entry_of(i, place)]:
        offset_deg = getattr(sensor, f"{angle}_offset_deg") + math.degrees(offset)
        keys[f"{angle}_offset_deg"] = _rounded(math.remainder(offset_deg, 360), sigma_deg)
    return keys


def _place_keys(network: Network, fit: NetworkFit, i: int) -> dict[str, Any]:
    move_m, errors_m = (unknowns.blocks_of(own)[i, MOVE:] for own in (fit.values, fit.errors))
    if not move_m.any():
        return {}
    digits = 2 - math.floor(math.log10(max(np.nanmin(errors_m), _LEAST_SIGMA_M)))
    x, y, z = np.round(network.positions_m[i] + move_m, digits).tolist()
    if network.config.sensors[i].site and network.frame:
        geodetic = astuple(network.frame.geodetic((x, y, z)))
        return {"site": Site(*(round(value, 10) for value in geodetic))}
    return {"position_m": (x, y, z)}


def _node(network: Network, fit: NetworkFit) -> Node:
    node, values = network.config.node, fit.values
    if values[STRETCH]:
        speed_mps = network.speed_mps / (1 + values[STRETCH])
        speed_mps = _rounded(speed_mps, 100 * speed_mps * max(fit.errors[STRETCH], 1e-9))
        node = replace(node, propagation_speed_mps=speed_mps)
    if values[WIND].any():
        east, north = np.round(values[WIND] + node.wind_mps[:2], 2).tolist()
        node = replace(node, wind_mps=(east, north, node.wind_mps[2]))
    # Local coordinates stay as they were, even where the first sensor's site was their origin.
    if network.frame and unknowns.blocks_of(values)[:, MOVE:].any():
        node = replace(node, origin=network.frame.origin)
    return node


def calibrated(network: Network, fit: NetworkFit) -> Config:
    """Raises ValueError if the fit gives a value that no config may have."""
    config = network.config

    def fitted(sensor: AnySensor) -> AnySensor:
        keys = _place_keys(network, fit, i := network.ids.index(sensor.id))
        if i not in network.finders:
            keys |= _delay_keys(network, fit, i)
        for place in ANGLES:
            keys |= _angle_keys(network, fit, i, place)
        return replace(sensor, **keys)

    return replace(
        config,
        node=_node(network, fit),
        transmitter=config.transmitter and fitted(config.transmitter),
        transmitters=tuple(map(fitted, config.transmitters)),
        receivers=tuple(map(fitted, config.receivers)),
        direction_finders=tuple(map(fitted, config.direction_finders)),
    )
