"""Add what is not known of the config to the covariances of fixes and tracks.

That error is the same in every measurement, so it does not average out, and it can outweigh the noise in a
settled track.
"""

from collections.abc import Sequence

import numpy as np

from fusion_node.calibration.adjustment import Adjustment
from fusion_node.calibration.knowledge import Doubt
from fusion_node.calibration.model import Model
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.covariance import is_covariance
from fusion_node.wire.messages import Estimate, Track


def shifts_and_covariances(model: Model, values: Floats, doubt: Doubt) -> tuple[Floats, Floats]:
    """For each sample's fix: how far each column of the doubt's root moves it, and its own covariance."""
    residuals = model.residuals(values, model.first_targets(values))
    by_target, weights = residuals.by_target, 1.0 * model.is_kept
    covariances = Adjustment(model).target_covariances(by_target, weights)
    errors = model.slopes(residuals, doubt.entries) @ doubt.root * weights[:, None]
    pulls = model.total(by_target[:, :, None] * errors[:, None])
    return (covariances @ pulls)[:, :3], covariances[:, :3, :3]


def added_nees(shifts_m: Floats, covariances_m2: Floats) -> float:
    """The mean by which such shifts would raise the NEES of fixes that ignored them."""
    return float((shifts_m * np.linalg.solve(covariances_m2, shifts_m)).sum(axis=(1, 2)).mean())


def _spreads_m2(shifts_m: Floats) -> Floats:
    spreads = (shifts_m[:, :, None] * shifts_m[:, None]).sum(axis=3)
    return np.asarray(spreads)


def cover_estimates(estimates: Sequence[Estimate], shifts_m: Floats) -> None:
    for estimate, spread_m2 in zip(estimates, _spreads_m2(shifts_m), strict=True):
        for name in ("covariance_m2", "posterior_covariance_m2"):
            if is_covariance(wider := (getattr(estimate, name) + spread_m2).tolist()):
                setattr(estimate, name, wider)


def cover_tracks(tracks: Sequence[Track], shifts_m: Floats) -> None:
    covariances = np.array([track.state_covariance for track in tracks])
    covariances[:, :3, :3] += _spreads_m2(shifts_m)
    for track, covariance in zip(tracks, covariances.tolist(), strict=True):
        if is_covariance(covariance):
            track.state_covariance = covariance
            track.covariance_m2 = [row[:3] for row in covariance[:3]]
