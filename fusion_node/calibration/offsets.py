"""A Kalman filter on what each sensor adds to its measurements: a link's bias, or a clock's offset.

A set of measurements also depends on things that are of no interest here, such as a target's place
or the time of an emission. These nuisances are projected out, so only the differences count.
"""

from typing import NamedTuple

import numpy as np

from fusion_node.numerics.arrays import Floats, Integers


class Innovation(NamedTuple):
    errors: Floats  # e = z − Hx
    shared: Floats  # PHᵀ
    weights: Floats  # W: the inverse of HPHᵀ + R, with the nuisances projected out

    @property
    def chi_square(self) -> float:
        return float(self.errors @ self.weights @ self.errors)

    def against_the_rest(self) -> tuple[Floats, Floats]:
        """Each measurement's error as the others alone judge it, and the variance of that."""
        variances = 1 / np.maximum(self.weights.diagonal(), 1e-300)
        return (self.weights @ self.errors) * variances, variances

    def without(self, row: int) -> "Innovation":
        column = self.weights[row]
        weights = self.weights - np.outer(column, column / column[row])
        weights[row] = weights[:, row] = 0.0
        return self._replace(weights=weights)

    @np.errstate(all="ignore")  # what is not finite is a miss
    def without_misses(self, gate_sigmas: float) -> tuple["Innovation", Integers, Floats]:
        """Leave out the worst until the rest agree. Also gives the rows that are kept, and each row's
        squared deviations."""
        innovation, is_kept = self, np.ones(len(self.errors), bool)
        squares = np.zeros(len(is_kept))
        for _ in range(len(is_kept) - 1):
            errors, variances = innovation.against_the_rest()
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
        """z, H and R, and a column for the way in which each nuisance moves z."""
        shared = self.covariance @ jacobian.T
        inverse = np.linalg.inv(jacobian @ shared + noise)
        pulls = inverse @ nuisances
        seen = nuisances.T @ pulls
        unseen = 1 / seen if len(seen) == 1 else np.linalg.pinv(seen, 1e-12, hermitian=True)
        errors = measured - jacobian @ self.mean
        return Innovation(errors, shared, inverse - pulls @ unseen @ pulls.T)

    def update(self, innovation: Innovation) -> None:
        gain = innovation.shared @ innovation.weights  # K = PHᵀW
        self.mean += gain @ innovation.errors
        self.covariance -= gain @ innovation.shared.T
        self.covariance = 0.5 * (self.covariance + self.covariance.T)
