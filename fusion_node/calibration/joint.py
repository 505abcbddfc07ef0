"""The biases of all of a passive radar's links at once.

Each link has a bias of its own, so no single one explains an estimate's residuals. But what a
target's position cannot absorb of them differs from place to place, and a few targets show them all.
So each estimate updates the filter of offsets, with its position as the nuisance.
"""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from fusion_node.calibration.offsets import OffsetFilter
from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.calibration.scores import Echo, Sample
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats

MOST_PAIRS = 128
# In a pair's own deviations: how large a bias may be, and how far it may wander in a second.
BIAS_SIGMAS, _WANDER_SIGMAS = 4.0, 0.004
_ACCOUNTS = 0.8, 0.1, 0.1  # before any data: no biases, one for all, and one for each
_LONGEST_STEP_S = 3600.0
# A stated sigma counts as no less than this share of the config's, or one fix could outweigh all.
FINEST_SHARE = 0.01
_JUDGED = 64  # of the latest estimates


def chi2_limit(freedom: int, sigmas: float) -> float:
    """The χ² that is as rare as this many deviations (Wilson and Hilferty, 1931)."""
    share = 2 / (9 * freedom)
    return float(freedom * (1 - share + sigmas * share**0.5) ** 3)


class JointBiases(OffsetFilter):
    def __init__(self, network: Network) -> None:
        self._variances = np.square(network.sigmas_m)
        super().__init__(BIAS_SIGMAS**2 * self._variances)
        self._was_refused = deque[bool](maxlen=_JUDGED)
        self._ends_m = np.array(network.positions_m), np.array(network.sources_m)
        self._ridge = np.eye(3) / (network.span_m + min(network.sigmas_m)) ** 2
        self._ridge[2, 2] += 12 / (network.world.height_max_m - network.world.height_min_m) ** 2

    def add(self, samples: Iterable[Sample], settled_m: dict[int, float], since_s: float) -> None:
        """The samples' paths have `settled_m` taken off."""
        self.covariance += np.diag(
            _WANDER_SIGMAS**2 * self._variances * min(since_s, _LONGEST_STEP_S)
        )
        for target_m, echoes in samples:
            if len(echoes) > 3:
                self._was_refused.append(not self._take(target_m, echoes, settled_m))
        # A filter that is sure of the wrong biases refuses all that could mend it.
        is_lost = self._was_refused.count(True) > _JUDGED / 2
        if is_lost or not np.isfinite(self.covariance @ self.mean).all():
            super().__init__(BIAS_SIGMAS**2 * self._variances)
            self._was_refused.clear()

    @np.errstate(all="ignore")  # what is not finite does not fit
    def _take(
        self,
        target_m: Sequence[float],
        echoes: list[Echo],
        settled_m: dict[int, float],
    ) -> bool:
        """Update by one estimate, unless it does not fit, as where an echo is a stranger's."""
        own = [e.sensor for e in echoes]
        noise = np.maximum(
            np.square([e.sigma_m for e in echoes]), FINEST_SHARE**2 * self._variances[own]
        )
        predicted = predict_paths(
            VACUUM, target_m, [e.site_m for e in echoes], [e.source_m for e in echoes]
        )
        paths = [e.path_m + settled_m.get(e.sensor, 0.0) for e in echoes]
        jacobian = np.eye(len(self.mean))[own]
        innovation = self.innovation(
            paths - predicted.value, jacobian, np.diag(noise), predicted.by_position
        )
        if fits := innovation.chi_square < chi2_limit(len(own) - 3, 3.5):
            self.update(innovation)
        return fits

    def revised(self, settled_m: dict[int, float]) -> dict[int, float]:
        """The biases to correct, which stay as they were until they are plainly wrong."""
        if self._is_near({}, 0.0 if settled_m else 4.0):
            return {}
        return settled_m if self._is_near(settled_m, 1.0) else dict(enumerate(self.mean.tolist()))

    def _gap(self, biases_m: dict[int, float]) -> Floats:
        return np.array([mean - biases_m.get(i, 0.0) for i, mean in enumerate(self.mean)])

    def _is_near(self, biases_m: dict[int, float], sigmas: float) -> bool:
        gap = self._gap(biases_m)
        return bool(gap @ np.linalg.solve(self.covariance, gap) < chi2_limit(len(gap), sigmas))

    def _error(self, corrections_m: dict[int, float]) -> Floats:
        """The expected outer product of what the corrections leave, over three accounts of the
        network: no link is biased, all are alike, or each has its own. Biases that are alike are
        the slowest to show."""
        prior = BIAS_SIGMAS**2 * self._variances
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
        slopes = predict_paths(VACUUM, points_m[:, None], *self._ends_m).by_position
        weighted = slopes.transpose(0, 2, 1) / self._variances
        gains = np.linalg.solve(weighted @ slopes + self._ridge, weighted)
        spreads: Floats = gains @ self._error(corrections_m) @ gains.transpose(0, 2, 1)
        return 0.5 * (spreads + spreads.transpose(0, 2, 1))
