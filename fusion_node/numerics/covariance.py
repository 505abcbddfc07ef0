"""Whether a covariance that Python has worked out is fit to publish. Importing this does not load numba."""

import math
from collections.abc import Sequence

# A matrix must be positive definite without this share of each diagonal entry. Then another program's
# rounding cannot make it fail.
_MARGIN = 1e-14


def is_covariance(matrix: Sequence[Sequence[float]]) -> bool:
    """Whether a symmetric matrix is finite and positive definite, by the pivots of its elimination."""
    rest = [list(row) for row in matrix]
    for k, row in enumerate(rest):
        row[k] -= _MARGIN * matrix[k][k]
        if not 1e-300 < row[k] < math.inf:
            return False
        for i in range(k + 1, len(rest)):
            factor = row[i] / row[k]
            for j in range(i, len(rest)):
                rest[i][j] -= factor * row[j]
    return True
