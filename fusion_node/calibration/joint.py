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
BIAS_SIGMAS, _RANDOM_WALK_SIGMAS = 4.0, 0.004
_MODEL_PRIORS = 0.8, 0.1, 0.1  # of no biases, of one for all links, and of one for each
_LONGEST_STEP_S = 3600.0
# A stated sigma counts as no less than this share of the config's, or one fix could outweigh all.
FINEST_SHARE = 0.01
_JUDGED = 64  # of the latest estimates


def chi2_limit(freedom: int, sigmas: float) -> float:
    """Return the χ² that is as rare as this many standard deviations (Wilson and Hilferty, 1931)."""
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
        """Add the process noise of `since_s` seconds, and update by each sample. Their paths have
        `settled_m` taken off."""
        self.covariance += np.diag(
            _RANDOM_WALK_SIGMAS**2 * self._variances * min(since_s, _LONGEST_STEP_S)
        )
        for target_m, echoes in samples:
            if len(echoes) > 3:
                self._was_refused.append(not self._update_by_fix(target_m, echoes, settled_m))
        # A filter that is sure of the wrong biases gates out every fix that could correct it.
        is_lost = self._was_refused.count(True) > _JUDGED / 2
        if is_lost or not np.isfinite(self.covariance @ self.mean).all():
            super().__init__(BIAS_SIGMAS**2 * self._variances)
            self._was_refused.clear()

    @np.errstate(all="ignore")  # what is not finite does not fit
    def _update_by_fix(
        self,
        target_m: Sequence[float],
        echoes: list[Echo],
        settled_m: dict[int, float],
    ) -> bool:
        """Update by one fix unless it fails the χ² gate, as with another target's echo, and say whether
        it passed."""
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
        """Return the biases to correct, in metres. They stay as they were until they are significantly
        wrong."""
        if self._is_near({}, 0.0 if settled_m else 4.0):
            return {}
        return settled_m if self._is_near(settled_m, 1.0) else dict(enumerate(self.mean.tolist()))

    def _gap(self, biases_m: dict[int, float]) -> Floats:
        return np.array([mean - biases_m.get(i, 0.0) for i, mean in enumerate(self.mean)])

    def _is_near(self, biases_m: dict[int, float], sigmas: float) -> bool:
        """Say whether these biases lie within so many standard deviations of the filter's mean."""
        gap = self._gap(biases_m)
        return bool(gap @ np.linalg.solve(self.covariance, gap) < chi2_limit(len(gap), sigmas))

    def _remaining_error(self, corrections_m: dict[int, float]) -> Floats:
        """Return the expected outer product, in m², of the biases that these corrections leave.

        It averages three models by their posterior probabilities: no link is biased, all have one bias,
        or each has its own. A bias that all have is the slowest to show.
        """
        prior = BIAS_SIGMAS**2 * self._variances
        information = np.linalg.inv(self.covariance)
        information_mean, taken = information @ self.mean, self.mean - self._gap(corrections_m)
        common_variance = 1 / (max(information.sum() - (1 / prior).sum(), 0.0) + 1 / prior.mean())
        models = (
            (np.zeros_like(information_mean), np.zeros_like(information), 0.0),
            (
                np.full_like(information_mean, common_variance * information_mean.sum()),
                np.full_like(information, common_variance),
                np.log(common_variance / prior.mean()),
            ),
            (
                self.mean,
                self.covariance,
                np.linalg.slogdet(self.covariance)[1] - np.log(prior).sum(),
            ),
        )
        logs = np.log(_MODEL_PRIORS) + [
            0.5 * (mean @ information_mean + log_determinant_ratio)
            for mean, _, log_determinant_ratio in models
        ]
        weights = np.exp(logs - logs.max())
        errors = [spread + np.outer(mean - taken, mean - taken) for mean, spread, _ in models]
        return np.asarray(np.average(errors, 0, weights))

    def covariance_at(self, points_m: Floats, corrections_m: dict[int, float]) -> Floats:
        """Return the covariance in m² that the remaining biases give a fix at each of these positions.

        That error does not average out, so it outweighs the noise in a settled track.
        """
        slopes = predict_paths(VACUUM, points_m[:, None], *self._ends_m).by_position
        weighted = slopes.transpose(0, 2, 1) / self._variances
        gains = np.linalg.solve(weighted @ slopes + self._ridge, weighted)
        spreads: Floats = gains @ self._remaining_error(corrections_m) @ gains.transpose(0, 2, 1)
        return 0.5 * (spreads + spreads.transpose(0, 2, 1))
