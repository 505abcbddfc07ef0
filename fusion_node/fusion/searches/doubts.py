"""Leave out the estimates that may be clutter or multipath, which would make a sound sensor look biased."""

import math

from fusion_node.model.dwell import Located, Solved
from fusion_node.model.links import Links

# More echoes than this, within so many sigmas of one, are taken for clutter.
_CROWD, _CROWD_SIGMAS = 6, 500.0
# Two echoes whose rates are this near may be one target's, by a direct path and a reflected one.
_SAME_RATE_SIGMAS = 6


def without_doubtful(solved: Solved, links: Links) -> Solved:
    """It marks the others as such."""
    for each in solved:
        each.is_doubtful = bool(each.dwell.detections) and _is_doubtful(each, links)
    return [each for each in solved if not each.is_doubtful]


def _is_doubtful(located: Located, links: Links) -> bool:
    least_mps, velocity = links.network.config.targets.speed_min_mps, located.estimate.velocity_mps
    if least_mps and velocity and math.hypot(*velocity[:2]) < least_mps:
        return True
    detections = located.dwell.detections
    if max(map(len, detections.values())) <= 1:
        return False
    for used in located.estimate.measurements:
        heard = detections.get(links.index[used.sensor], ())
        for own in (each for each in heard if each.index == used.index):
            near = [e for e in heard if abs(e.path_m - own.path_m) < _CROWD_SIGMAS * own.sigma_m]
            width_mps = _SAME_RATE_SIGMAS * own.rate_sigma_mps
            is_late_copy = any(
                e.path_m < own.path_m and abs(e.rate_mps - own.rate_mps) < width_mps for e in near
            )
            if len(near) > _CROWD or is_late_copy:
                return True
    return False
