"""Robust least squares over the unknowns and all targets, with the targets eliminated.

Each target is fitted on its own, and leaves the normal equations by a Schur complement. So the work grows
with the number of samples, and the system to solve only with the number of unknowns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.model import NUISANCES, Model, Residuals
from fusion_node.numerics.arrays import Floats, Integers

# Each error's cost, and its weight in the next step.
Loss = Callable[[Floats], tuple[Floats, Floats]]

_CORE_SIGMAS = 2.0
_BIWEIGHT_SIGMAS = 4.685  # At this width it is 95% as efficient as the mean.
_SETTLED = 0.01  # A target stays once a step would gain less than this log likelihood.
_CHUNK_SLOPES = 1 << 21  # No more than so many are held at once.


def heavy_tailed(errors: Floats) -> tuple[Floats, Floats]:
    """Gaussian in its core, and logarithmic beyond. An outlier pulls little, but is never lost."""
    beyond = np.maximum(np.square(errors / _CORE_SIGMAS), 1.0)
    return 0.5 * (np.square(errors) / beyond + _CORE_SIGMAS**2 * np.log(beyond)), 1 / beyond


def biweight(errors: Floats) -> tuple[Floats, Floats]:
    """Tukey's, which gives an outlier no weight at all. It needs a good start."""
    closeness = np.maximum(1 - np.square(errors / _BIWEIGHT_SIGMAS), 0.0)
    return _BIWEIGHT_SIGMAS**2 / 6 * (1 - closeness**3), closeness**2


class State(NamedTuple):
    values: Floats  # of the unknowns
    targets: Floats
    residuals: Residuals
    scale: float  # the noise, as a multiple of the sigmas
    costs: Floats  # of each sample
    weights: Floats  # of each row, with the scale


class Normal(NamedTuple):
    """The normal equations of some unknowns. `gradient` is that of the log likelihood, at zero."""

    entries: Integers
    information: Floats
    gradient: Floats
    # How each target must move, for a unit of each unknown. It is left out of a large system.
    target_slopes: Floats | None


class Adjustment:
    def __init__(self, model: Model, loss: Loss = heavy_tailed) -> None:
        self.model, self._loss = model, loss

    def state_at(self, values: Floats, targets: Floats, scale: float) -> State:
        residuals = self.model.residuals(values, targets)
        return self.rescaled(State(values, targets, residuals, scale, *residuals[:2]), scale)

    def rescaled(self, state: State, scale: float) -> State:
        costs, weights = self._loss(state.residuals.errors / scale)
        return state._replace(
            scale=scale, costs=self.model.total(costs), weights=weights / scale**2
        )

    def target_covariances(self, by_target: Floats, weights: Floats) -> Floats:
        products = (weights[:, None] * by_target)[:, :, None] * by_target[:, None]
        information = self.model.total(products)
        # This share of the diagonal keeps it invertible, however unequal the sigmas are.
        information *= 1 + 1e-12 * np.eye(NUISANCES)
        return np.asarray(np.linalg.inv(information + self.model.ridges), np.float64)

    def leverages(self, by_target: Floats, weights: Floats) -> Floats:
        """The variance of each row's prediction that comes of its target, in its sigmas squared."""
        covariances = self.target_covariances(by_target, weights)[self.model.sample_of]
        return np.asarray(np.einsum("ri,rij,rj->r", by_target, covariances, by_target))

    def target_steps(self, state: State) -> tuple[Floats, Floats]:
        """Each target's step of Gauss and Newton, and the log likelihood that it should gain."""
        errors, by_target = state.residuals[:2]
        gradients = self.model.total((state.weights * errors)[:, None] * by_target)
        covariances = self.target_covariances(by_target, state.weights)
        steps = (covariances @ gradients[:, :, None])[:, :, 0]
        return steps, 0.5 * (steps * gradients).sum(axis=1)

    def with_targets_fitted(self, state: State, rounds: int) -> State:
        """No sample's cost rises. A step that would raise it is tried again, shorter."""
        shares, sample_of = np.ones(len(state.costs)), self.model.sample_of
        for _ in range(rounds):
            steps, gains = self.target_steps(state)
            if not (shares * gains).mean() > _SETTLED:
                break
            targets = self.model.moved(state.targets, shares[:, None] * steps)
            tried = self.state_at(state.values, targets, state.scale)
            is_worse = ~(tried.costs <= state.costs)
            shares = np.where(is_worse, shares / 4, np.minimum(2 * shares, 1.0))
            rows = is_worse[sample_of]
            tried.targets[is_worse] = state.targets[is_worse]
            tried.costs[is_worse], tried.weights[rows] = state.costs[is_worse], state.weights[rows]
            for new, old in zip(tried.residuals, state.residuals, strict=True):
                new[rows] = old[rows]
            state = tried
        return state

    def normal_equations(self, state: State, entries: Integers) -> Normal:
        model, (errors, by_target) = self.model, state.residuals[:2]
        covariances, count = self.target_covariances(by_target, state.weights), len(entries)
        step = max(_CHUNK_SLOPES // ((count + 1) * int(model.sizes.max())), 1)
        sums, moves = np.zeros((count + 1, count + 1)), np.empty(0)
        for first in range(0, len(model.sizes), step):
            starts = model.starts[first : first + step]
            rows = slice(starts[0], starts[-1] + model.sizes[first + len(starts) - 1])
            # With the errors as a last column, one product gives the information and the gradient.
            slopes = np.column_stack([model.slopes(state.residuals, entries, rows), errors[rows]])
            weighted = state.weights[rows, None] * slopes
            crossed = np.stack(
                [
                    np.add.reduceat(weighted * own[:, None], starts - starts[0])
                    for own in by_target[rows].T
                ],
                axis=1,
            )
            moves = covariances[first : first + step] @ crossed
            sums += slopes.T @ weighted
            sums -= crossed.reshape(-1, count + 1).T @ moves.reshape(-1, count + 1)
        information = 0.5 * (sums[:count, :count] + sums[:count, :count].T)
        gradient = sums[:count, count] + information @ state.values[entries]
        is_whole = len(moves) == len(model.sizes)
        return Normal(
            entries,
            information,
            gradient,
            -moves[:, :, :count] if is_whole else None,
        )
