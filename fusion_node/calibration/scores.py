"""Each path's leave-one-out residual: its error once the other paths of its fix have placed the target."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fusion_node.calibration.adjustment import Adjustment, State
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.quantities import PATH

# A score has three columns: the residual in standard deviations, the same in metres, and the share of
# the residual's variance that is this path's own noise.
DEVIATIONS, EXCESS_M = 0, 1


def scores_of(
    adjustment: Adjustment, state: State, is_used: NDArray[np.bool_], guessed: Sequence[int]
) -> dict[int, Floats]:
    """By sensor, the score of each of its echoes that the other paths of the same fix can check.

    One that is not used has no say in where the target is. A guess is scored only for the sensors in
    `guessed`.
    """
    model, (errors, by_target) = adjustment.model, state.residuals[:2]
    # One step of plain least squares gives the residuals r and the leverages h.
    steps = adjustment.target_steps(state._replace(weights=is_used.astype(np.float64)))[0]
    errors = errors - (by_target * steps[model.sample_of]).sum(axis=1)
    leverages = adjustment.leverages(by_target, is_used.astype(np.float64))
    # Left out of the fit, a path that was used would have the residual r / (1 − h).
    shares = np.where(is_used, 1 - leverages, 1 / (1 + leverages))
    shares[~(shares > 1e-3)] = np.nan
    excess = np.where(is_used, errors / shares, errors)
    scores = np.column_stack([excess * np.sqrt(shares), excess * model.sigmas, shares])
    is_scored = is_used | ~model.is_guess | np.isin(model.sensors, guessed)
    is_scored &= (model.quantities == PATH) & np.isfinite(scores[:, DEVIATIONS])
    scores, sensors = scores[is_scored], model.sensors[is_scored]
    return {i: scores[sensors == i] for i in dict.fromkeys(sensors.tolist())}
