"""Weigh a set of causes by its evidence: the likelihood of the samples, averaged over the causes' priors.

The unknowns of a cause are Gaussian, with its usual sigmas times a factor. The factor may be large, at a
probability that falls in proportion, so a gross fault is unlikely but never ruled out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion_node.calibration.adjustment import Normal
from fusion_node.calibration.causes import Cause
from fusion_node.numerics.arrays import Floats, Integers

_FACTORS = 2.0 ** np.arange(24)


class Posterior(NamedTuple):
    """Of the unknowns that some causes free."""

    causes: tuple[Cause, ...]
    entries: Integers
    sigmas: Floats  # of the prior
    mean: Floats
    covariance: Floats
    log_occam: float  # the log of the prior probability, and of the share of the prior that fits
    log_evidence: float  # with the prior probability, and up to a constant

    @property
    def keys(self) -> frozenset[tuple[str, int]]:
        return frozenset(cause.key for cause in self.causes)

    def values_like(self, values: Floats) -> Floats:
        """The mean, as a whole vector of unknowns."""
        whole = np.zeros_like(values)
        whole[self.entries] = self.mean
        return whole


def entries_of(causes: Sequence[Cause]) -> Integers:
    return np.array(sorted({entry for cause in causes for entry in cause.entries}), np.int64)


def _likeliest_factor(
    information: Floats, gradient: Floats, is_own: NDArray[np.bool_], most: float
) -> float:
    """For the chosen unknowns of normal equations in which all priors have unit sigmas."""
    if not is_own.all():
        rest = ~is_own
        coupling = information[np.ix_(is_own, rest)]
        gains = np.linalg.solve(information[np.ix_(rest, rest)] + np.eye(rest.sum()), coupling.T).T
        gradient = gradient[is_own] - gains @ gradient[rest]
        information = information[np.ix_(is_own, is_own)] - gains @ coupling.T
    strengths, axes = np.linalg.eigh(information)
    squares = np.square(_FACTORS)[:, None]
    spreads = 1 + squares * np.maximum(strengths, 1e-12 * abs(strengths[-1]))
    doubled = (squares * np.square(gradient @ axes) / spreads - np.log(spreads)).sum(axis=1)
    return min(_FACTORS.item(np.argmax(doubled / 2 - np.log(_FACTORS))), most)


def weigh(normal: Normal, causes: Sequence[Cause]) -> Posterior:
    """By normal equations that have all of the causes' unknowns. No two causes may share one."""
    entries = np.array([entry for cause in causes for entry in cause.entries], np.int64)
    sigmas = np.array([sigma for cause in causes for sigma in cause.sigmas])
    owners = np.repeat(np.arange(len(causes)), [len(cause.entries) for cause in causes])
    columns = np.searchsorted(normal.entries, entries)
    information, gradient = normal.information[columns][:, columns], normal.gradient[columns]
    log_occam = sum(cause.log_prior for cause in causes)
    for k, cause in enumerate(causes):
        if cause.most_factor > 1:
            scaled = information * np.outer(sigmas, sigmas)
            factor = _likeliest_factor(scaled, gradient * sigmas, owners == k, cause.most_factor)
            sigmas[owners == k] *= factor
            log_occam -= np.log(factor)
    # In the priors' own units the matrix is well scaled, though it mixes metres with radians.
    strengths, axes = np.linalg.eigh(information * np.outer(sigmas, sigmas))
    spreads, axes = 1 + np.maximum(strengths, 0.0), sigmas[:, None] * axes
    covariance = axes / spreads @ axes.T
    mean = covariance @ gradient
    log_occam -= 0.5 * np.log(spreads).sum()
    log_evidence = float(log_occam + 0.5 * mean @ gradient)
    return Posterior(tuple(causes), entries, sigmas, mean, covariance, log_occam, log_evidence)
