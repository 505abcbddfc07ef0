"""Bring detections that were made at different times to one time."""

import math
from collections.abc import Iterable

from fusion_node.config.network import Network
from fusion_node.filtering.velocity import USUAL_ACCELERATION
from fusion_node.model.links import Detection

# The deviation of a rate that is not measured, as a share of the greatest speed.
_UNKNOWN_RATE_SHARE = 0.7


def at_one_time(
    network: Network, sensor: int, detections: Iterable[Detection], lag_s: float
) -> list[Detection]:
    """Each path moved back by its rate over `lag_s`, and all noise widened by what may have happened in
    between. A bearing's target is taken to be as far away as the network is large."""
    motion, is_folded, moved = network.motion, network.folds_mps[sensor] > 0, []
    drift_mps = 2 * USUAL_ACCELERATION * motion.acceleration_mps2 * lag_s
    for each in detections:
        path_m, sigma_m, rate, rate_sigma = each[:4]
        if is_folded or math.isnan(rate):
            rate, unknown_mps = math.nan, _UNKNOWN_RATE_SHARE * motion.speed_mps
        else:
            path_m, unknown_mps = path_m - rate * lag_s, math.hypot(rate_sigma, drift_mps / 2)
        sigma_m, rate_sigma = (
            math.hypot(sigma_m, unknown_mps * lag_s),
            math.hypot(rate_sigma, drift_mps),
        )
        own = Detection._make((path_m, sigma_m, rate, rate_sigma, *each[4:]))
        if network.has_angles and lag_s:
            range_m = path_m / 2 if path_m > 0 else network.reach_m + sigma_m
            turn = _UNKNOWN_RATE_SHARE * motion.speed_mps * lag_s / (2 * range_m)
            own = own._replace(
                azimuth_sigma=math.hypot(own.azimuth_sigma, turn),
                elevation_sigma=math.hypot(own.elevation_sigma, turn),
            )
        moved.append(own)
    return moved
