"""A Kalman filter on what each sensor adds to its measurements: a link's bias, or a clock's offset.

A set of measurements also depends on things that are of no interest here, such as a target's place
or the time of an emission. These nuisances are projected out, so only the differences count.
"""

from typing import NamedTuple

import numpy as np

from fusion_node.numerics.arrays import Floats, Integers


class Innovation(NamedTuple):
    errors: Floats  # e = z − Hx
    cross_covariance: Floats  # PHᵀ
    weights: Floats  # W: the inverse of HPHᵀ + R, with the nuisances projected out

    @property
    def chi_square(self) -> float:
        return float(self.errors @ self.weights @ self.errors)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each measurement's residual against what the others predict of it, and the variance of
        that."""
        variances = 1 / np.maximum(self.weights.diagonal(), 1e-300)
        return (self.weights @ self.errors) * variances, variances

    def without(self, row: int) -> "Innovation":
        """Return the innovation with one measurement given no weight."""
        column = self.weights[row]
        weights = self.weights - np.outer(column, column / column[row])
        weights[row] = weights[:, row] = 0.0
        return self._replace(weights=weights)

    @np.errstate(all="ignore")  # what is not finite is a miss
    def without_outliers(self, gate_sigmas: float) -> tuple["Innovation", Integers, Floats]:
        """Leave out the worst measurement until the rest pass the gate.

        Returns that innovation, the rows that are kept, and each row's squared normalised residual.
        """
        innovation, is_kept = self, np.ones(len(self.errors), bool)
        squares = np.zeros(len(is_kept))
        for _ in range(len(is_kept) - 1):
            errors, variances = innovation.leave_one_out()
            squares[is_kept] = errors[is_kept] ** 2 / variances[is_kept]
            worst = int(np.where(is_kept, squares, -1.0).argmax())
            if squares[worst] < gate_sigmas**2:
                break
            innovation, is_kept[worst] = innovation.without(worst), False
        return innovation, np.flatnonzero(is_kept), squares


class OffsetFilter:
    def __init__(self, variances: Floats) -> None:
        self.mean: Floats = np.zeros(len(variances))
        self.covariance: Floats = np.diag(variances)

    def adopt(self, mean: Floats, covariance: Floats, kept: dict[int, int]) -> None:
        """Take these parts of another filter's state. `kept` gives each one's index here."""
        then, now = np.array([*kept], np.int64), np.array([*kept.values()], np.int64)
        self.mean[now], self.covariance[np.ix_(now, now)] = (
            mean[then],
            covariance[np.ix_(then, then)],
        )

    def innovation(
        self, measured: Floats, jacobian: Floats, noise: Floats, nuisances: Floats
    ) -> Innovation:
        """Return the innovation of measurements z with Jacobian H and covariance R.

        `nuisances` is the Jacobian of z by the nuisance parameters, which have no prior.
        """
        cross_covariance = self.covariance @ jacobian.T
        inverse = np.linalg.inv(jacobian @ cross_covariance + noise)
        weighted = inverse @ nuisances
        information = nuisances.T @ weighted
        nuisance_covariance = (
            1 / information
            if len(information) == 1
            else np.linalg.pinv(information, 1e-12, hermitian=True)
        )
        errors = measured - jacobian @ self.mean
        return Innovation(
            errors, cross_covariance, inverse - weighted @ nuisance_covariance @ weighted.T
        )

    def update(self, innovation: Innovation) -> None:
        """Apply x ← x + K·e and P ← P − K·H·P, with K = P·Hᵀ·W."""
        gain = innovation.cross_covariance @ innovation.weights  # K = PHᵀW
        self.mean += gain @ innovation.errors
        self.covariance -= gain @ innovation.cross_covariance.T
        self.covariance = 0.5 * (self.covariance + self.covariance.T)
