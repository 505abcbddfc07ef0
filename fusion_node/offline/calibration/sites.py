"""Which coordinates of the sites to fit, and which of those the data has fixed."""

from collections.abc import Sequence

import numpy as np

from fusion_node.calibration import causes, unknowns
from fusion_node.calibration.causes import Cause, given_cause
from fusion_node.calibration.evidence import Posterior
from fusion_node.calibration.model import Model
from fusion_node.calibration.samples import NOBODY
from fusion_node.calibration.unknowns import BLOCK, COMMON, MOVE, sensor_and_place
from fusion_node.config.network import Network

# The data cannot fix a coordinate whose error is more than this many of one path's, or this share of
# the network's reach, or this share of its error beforehand.
_LOOSEST_SIGMAS, _LOOSEST_SHARE, _LOOSEST_PRIOR_SHARE = 20.0, 0.1, 0.5


def _heard(model: Model) -> list[int]:
    return sorted(set(model.sensors.tolist()) - {NOBODY})


def _scale_m(model: Model) -> float:
    """The network's reach. Sensors of angles need no baseline, and go by their targets' ranges."""
    network = model.network
    ranges_m = np.linalg.norm(model.samples.targets_m - network.centre_m, axis=1)
    return max(network.reach_m, float(np.median(ranges_m)) * network.has_angles)


def to_fit(model: Model, moves_all: bool) -> list[Cause]:
    """One cause or none. It has the sites with a `position_sigma_m`, or if there are none perhaps all."""
    if (stated := causes.stated_sites(model.network)) or not moves_all:
        return list(stated)
    # With no truth, the prior must also keep the fit from straying to another shape.
    sigma_m = _scale_m(model) * (1.0 if model.samples.is_known.any() else _LOOSEST_SHARE)
    entries = unknowns.move_entries(np.array(_heard(model))).ravel().tolist()
    return [given_cause(causes.STATED_SITES, dict.fromkeys(entries, sigma_m))]


def are_all_free(model: Model, free: Sequence[Cause]) -> bool:
    sensors = {sensor_and_place(entry)[0] for cause in free for entry in cause.entries}
    return sensors.issuperset(_heard(model)) and not model.network.illuminators_m


def standard_errors(network: Network, posterior: Posterior, is_afloat: bool) -> dict[int, float]:
    """By entry. Those of sites that are afloat leave out a shift or a turn of them all."""
    is_own = (posterior.entries >= COMMON) & ((posterior.entries - COMMON) % BLOCK >= MOVE)
    entries, covariance = posterior.entries[is_own], posterior.covariance[np.ix_(is_own, is_own)]
    if is_afloat and len(entries):
        sensors, places = divmod(entries - COMMON, BLOCK)
        axes, arms_m = (
            np.eye(3)[places - MOVE],
            np.array(network.positions_m)[sensors] - network.centre_m,
        )
        rigid = np.column_stack([axes, np.cross(arms_m / network.reach_m, axes)])
        # With some axes held, a turn about a level axis is no longer rigid.
        rigid = rigid[:, [0, 1, 2, 5]] if len(entries) < 3 * len(set(sensors.tolist())) else rigid
        shape = np.eye(len(entries)) - rigid @ np.linalg.pinv(rigid)
        covariance = shape @ covariance @ shape
    return dict(zip(entries.tolist(), np.sqrt(abs(covariance.diagonal())).tolist(), strict=True))


def fixed_of(model: Model, free: Sequence[Cause], errors_m: dict[int, float]) -> list[Cause]:
    """The same, with only the coordinates that the data has fixed."""
    sigmas_m, loosest_m = {}, _LOOSEST_SHARE * _scale_m(model)
    for cause in free:
        for entry, sigma_m in zip(cause.entries, cause.sigmas, strict=True):
            path_m = model.network.sigmas_m[sensor_and_place(entry)[0]]
            if errors_m[entry] < min(
                _LOOSEST_SIGMAS * path_m, loosest_m, _LOOSEST_PRIOR_SHARE * sigma_m
            ):
                sigmas_m[entry] = sigma_m
    return [given_cause(causes.STATED_SITES, sigmas_m)] if sigmas_m else []
