"""The biases of all of a passive radar's links at once.

Each link has a bias of its own, so no single one explains an estimate's residuals. But what a
target's position cannot absorb of them differs from place to place, and a few targets show them all.
So each estimate updates the filter of offsets, with its position as the nuisance.
"""

from collections.abc import Iterable

import numpy as np

from fusion_node.calibration.offsets import OffsetFilter
from fusion_node.calibration.scores import Sample, legs_to
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats

MOST_PAIRS = 128
# In a pair's own deviations: how large a bias may be, and how far it may wander in a second.
_FIRST_SIGMAS, _WANDER_SIGMAS = 4.0, 0.004
_ACCOUNTS = 0.8, 0.1, 0.1  # before any data: no biases, one for all, and one for each
_LONGEST_STEP_S = 3600.0


def _limit(freedom: int, sigmas: float) -> float:
    """The χ² that is as rare as this many deviations (Wilson and Hilferty, 1931)."""
    share = 2 / (9 * freedom)
    return float(freedom * (1 - share + sigmas * share**0.5) ** 3)


class JointBiases(OffsetFilter):
    def __init__(self, network: Network) -> None:
        self._variances = np.square(network.sigmas_m)
        super().__init__(_FIRST_SIGMAS**2 * self._variances)
        self._ends_m = np.array([network.positions_m, network.sources_m])
        self._ridge = np.eye(3) / (network.span_m + min(network.sigmas_m)) ** 2
        self._ridge[2, 2] += 12 / (network.world.height_max_m - network.world.height_min_m) ** 2

    def add(self, samples: Iterable[Sample], settled_m: dict[int, float], since_s: float) -> None:
        """The samples' paths have `settled_m` taken off."""
        self.covariance += np.diag(
            _WANDER_SIGMAS**2 * self._variances * min(since_s, _LONGEST_STEP_S)
        )
        for target_m, sources_m, echoes in samples:
            if sources_m and len(echoes) > 3:
                own, sigmas = [e.sensor for e in echoes], np.array([e.sigma_m for e in echoes])
                ends = np.array([[e.site_m for e in echoes], [sources_m[i] for i in own]])
                lengths, slopes = (part.sum(axis=0) for part in legs_to(ends, np.array(target_m)))
                paths = [e.path_m + settled_m.get(e.sensor, 0.0) for e in echoes]
                jacobian = np.eye(len(self.mean))[own]
                innovation = self.innovation(paths - lengths, jacobian, np.diag(sigmas**2), slopes)
                if innovation.chi_square < _limit(
                    len(own) - 3, 3.5
                ):  # else an echo is a stranger's
                    self.update(innovation)

    def revised(self, settled_m: dict[int, float]) -> dict[int, float]:
        """The biases to correct, which stay as they were until they are plainly wrong."""
        if self._is_near({}, 0.0 if settled_m else 4.0):
            return {}
        return settled_m if self._is_near(settled_m, 1.0) else dict(enumerate(self.mean.tolist()))

    def _gap(self, biases_m: dict[int, float]) -> Floats:
        return np.array([mean - biases_m.get(i, 0.0) for i, mean in enumerate(self.mean)])

    def _is_near(self, biases_m: dict[int, float], sigmas: float) -> bool:
        gap = self._gap(biases_m)
        return bool(gap @ np.linalg.solve(self.covariance, gap) < _limit(len(gap), sigmas))

    def _error(self, corrections_m: dict[int, float]) -> Floats:
        """The expected outer product of what the corrections leave, over three accounts of the
        network: no link is biased, all are alike, or each has its own. Biases that are alike are
        the slowest to show."""
        prior = _FIRST_SIGMAS**2 * self._variances
        information = np.linalg.inv(self.covariance)
        pull, taken = information @ self.mean, self.mean - self._gap(corrections_m)
        alike = 1 / (max(information.sum() - (1 / prior).sum(), 0.0) + 1 / prior.mean())
        accounts = (
            (np.zeros_like(pull), np.zeros_like(information), 0.0),
            (
                np.full_like(pull, alike * pull.sum()),
                np.full_like(information, alike),
                np.log(alike / prior.mean()),
            ),
            (
                self.mean,
                self.covariance,
                np.linalg.slogdet(self.covariance)[1] - np.log(prior).sum(),
            ),
        )
        logs = np.log(_ACCOUNTS) + [0.5 * (mean @ pull + shrink) for mean, _, shrink in accounts]
        weights = np.exp(logs - logs.max())
        errors = [spread + np.outer(mean - taken, mean - taken) for mean, spread, _ in accounts]
        return np.asarray(np.average(errors, 0, weights))

    def covariance_at(self, points_m: Floats, corrections_m: dict[int, float]) -> Floats:
        """The covariance that what is left of the biases gives each of these positions.

        It does not average out, so it outweighs the noise in a settled track.
        """
        slopes = legs_to(self._ends_m, points_m[:, None, None])[1].sum(axis=1)
        weighted = slopes.transpose(0, 2, 1) / self._variances
        gains = np.linalg.solve(weighted @ slopes + self._ridge, weighted)
        spreads: Floats = gains @ self._error(corrections_m) @ gains.transpose(0, 2, 1)
        return 0.5 * (spreads + spreads.transpose(0, 2, 1))
