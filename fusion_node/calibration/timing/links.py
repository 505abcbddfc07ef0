"""Find a link whose clock is a little off, from the residuals of the fixes of its frames.

A clock that leads by τ makes each path short by τ times its rate. A bias lengthens all paths alike, so
targets that come and go tell the two apart. Both are fitted to the last few seconds, by least squares.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.causes import BIAS_SIGMAS
from fusion_node.calibration.paths import predict_paths
from fusion_node.calibration.recovery import RecoveryTest
from fusion_node.calibration.samples import FINEST_SHARE
from fusion_node.calibration.timing.radars import SHORT_LEAD_S
from fusion_node.model.dwell import Located, Solved
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Floats

# The fixes that a review takes: while all seems well, and while it does not.
_FEW_FIXES, _MANY_FIXES = 2, 24
_REVIEWS, _FEWEST_FIXES = 16, 24
_GATE_SIGMAS = 4.0
# To name a link, its lead must have these odds against no fault, and these against any biases.
_LOG_ODDS_OF_A_FAULT, _LOG_ODDS_OF_A_LEAD = math.log(1e6), math.log(100.0)
# The lead must also move one fix's paths by so many standard deviations.
_LEAST_LEAD_SIGMAS = 0.35
# And the fixes must then fit: the mean square of what is left is under this, where 1 is usual.
_MOST_REDUCED_CHI2 = 1.5
_UNKNOWNS, _MOST_SUSPECTS = 3, 4
# Each fix is weighed as under Student's t with this freedom, since some hold another target's echo.
_STUDENT_FREEDOM = 4.0

_MOST_LINKS = 128


def _median_chi2(freedom: int) -> float:
    """By the approximation of Wilson and Hilferty (1931)."""
    return freedom * (1 - 2 / (9 * freedom)) ** 3


class _NormalEquations(NamedTuple):
    """The normal equations of the links' biases and then their leads, with the targets eliminated."""

    information: Floats
    right_side: Floats
    chi2: float
    freedom: int
    fixes: int


class _Hypothesis(NamedTuple):
    """One explanation of the residuals, in which only some of the biases and leads are other than zero."""

    log_odds: float  # against no fault at all
    fitted: Floats
    gain: float  # by how much it lowers χ²


def _fit_hypothesis(
    sums: _NormalEquations, unknowns: list[int], prior_sigmas: Floats
) -> _Hypothesis:
    """Fit these unknowns under a Gaussian prior, with the log of their Bayes factor against no fault."""
    sigmas, fitted = prior_sigmas[unknowns], np.zeros(len(prior_sigmas))
    scaled = sums.information[np.ix_(unknowns, unknowns)] * np.outer(sigmas, sigmas)
    scaled += np.eye(len(unknowns))
    fitted[unknowns] = sigmas * np.linalg.solve(scaled, sigmas * sums.right_side[unknowns])
    gain = float(fitted @ sums.right_side)
    return _Hypothesis(0.5 * (gain - float(np.linalg.slogdet(scaled)[1])), fitted, gain)


class LinkLeads:
    def __init__(self, links: Links, members: Sequence[int]) -> None:
        self.leads_s: dict[int, float] = {}  # of the link that is found to be off, if one is
        self.is_in_doubt = False  # whether one may be, which a few more fixes will show
        self._suspicious_for = 0  # reviews
        self._links, self._network = links, links.network
        self._members = list(members)[:_MOST_LINKS]
        self._place = {sensor: k for k, sensor in enumerate(self._members)}
        self._sigmas_m = np.array(links.network.sigmas_m)[self._members]
        self._fitted = np.zeros(2 * len(self._members))  # the biases, and the likeliest lead
        leads_s = np.full(len(self._members), SHORT_LEAD_S / 2)
        self._prior_sigmas = np.concatenate([BIAS_SIGMAS * self._sigmas_m, leads_s])
        self._recovery = RecoveryTest()
        self._fresh, self._sums = Solved(), deque[_NormalEquations](maxlen=_REVIEWS)

    def offer(self, solved: Solved) -> None:
        self._fresh += solved

    def review(self, are_paths_off: bool) -> None:
        """Add a sample of the new fixes to the normal equations, and judge the links.

        The sample is larger if `are_paths_off`, which says that another check has found something wrong
        with the paths.
        """
        fresh, self._fresh = [each for each in self._fresh if each.estimate.velocity_mps], []
        if not (fresh or self._sums):
            return
        most = _MANY_FIXES if are_paths_off or self._suspicious_for else _FEW_FIXES
        size = 2 * len(self._members)
        information = np.zeros((size, size))
        right_side = np.zeros(size)
        chi2 = 0.0
        freedom = 0
        fixes = 0
        for each in fresh[:: len(fresh) // (most + 1) + 1][:most]:
            if rows := self._linearised(each):
                errors, jacobian, weights = rows
                rest = errors - jacobian @ self._fitted
                weights *= (_STUDENT_FREEDOM + len(errors) - _UNKNOWNS) / (
                    _STUDENT_FREEDOM + rest @ weights @ rest
                )
                information += jacobian.T @ weights @ jacobian
                right_side += jacobian.T @ weights @ errors
                chi2 = chi2 + float(errors @ weights @ errors)
                freedom = freedom + len(errors) - _UNKNOWNS
                fixes += 1
        if self._has_lead_ended(information, right_side):
            self._sums.clear()
            self._recovery = RecoveryTest()
        self._sums.append(_NormalEquations(information, right_side, chi2, freedom, fixes))
        self._judge(_NormalEquations._make(map(sum, zip(*self._sums, strict=True))))

    def _has_lead_ended(self, information: Floats, right_side: Floats) -> bool:
        """Say whether the latest fixes show that the lead which was found has ended."""
        count = len(self._members)
        for sensor, lead_s in self.leads_s.items():
            k = count + self._place[sensor]
            own_right_side = right_side[k] - information[k, :count] @ self._fitted[:count]
            log_odds = lead_s * (0.5 * lead_s * information[k, k] - own_right_side)
            return self._recovery.has_no_lead(sensor, float(log_odds))
        return False

    @np.errstate(all="ignore")  # what is not finite fails the test at the end
    def _linearised(self, located: Located) -> tuple[Floats, Floats, Floats] | None:
        """Return a fix's residuals, their Jacobian by the biases and leads, and their weights once its
        position is eliminated.

        It is None if the fix has no residual to spare, or if no one link's lead could make it fit.
        """
        echoes = np.array(list(self._echoes_of(located)))
        if len(echoes) <= _UNKNOWNS:
            return None
        own = echoes[:, 0].astype(int)
        (errors, rates, sigmas) = echoes.T[1:4]
        slopes = echoes[:, 4:]
        sigmas = np.maximum(sigmas, FINEST_SHARE * self._sigmas_m[own])
        whitened = slopes / sigmas[:, None]
        if not np.isfinite(whitened).all():
            return None
        projection = np.eye(len(own)) - whitened @ np.linalg.pinv(whitened)
        weights, each = projection / np.outer(sigmas, sigmas), np.eye(len(self._members))[own]
        # The fix is of use if one link's lead, whichever that is, could make it fit.
        weighted_errors, seen = weights @ errors, weights.diagonal() + 1e-300
        shifts = np.clip(
            weighted_errors / seen, -abs(rates) * SHORT_LEAD_S, abs(rates) * SHORT_LEAD_S
        )
        least = errors @ weighted_errors - np.max(2 * shifts * weighted_errors - shifts**2 * seen)
        if not least < BIAS_SIGMAS**2 * _median_chi2(len(own) - _UNKNOWNS):
            return None
        return errors, np.hstack([each, -each * rates[:, None]]), weights

    def _echoes_of(self, located: Located) -> Iterator[tuple[float, ...]]:
        """Yield for each link its index here, its residual with any bias in, its rate, its sigma, and
        the gradient of its path.

        For a link that the fix has left out, these are of the nearest echo that has the right rate.
        """
        frame, fix, links = located.dwell, located.estimate, self._links
        assert fix.velocity_mps and fix.velocity_covariance_m2ps2
        used = {links.index[echo.sensor]: echo.index for echo in fix.measurements}
        reports = {
            i: report
            for i, report in frame.latest_reports().items()
            if i in self._place and report.rates_mps and not report.velocity_mps
        }
        if not reports:
            return
        sources_m, sites_m = zip(
            *(links.ends_m(i, report, None) for i, report in reports.items()), strict=True
        )
        predicted = predict_paths(self._network.world, fix.position_m, sites_m, sources_m)
        # The air changes a path's length, and not its rate.
        slopes = -(predicted.by_site + predicted.by_transmitter)
        for (i, report), expected_m, slope in zip(
            reports.items(), predicted.value, slopes, strict=True
        ):
            rate, lag_s = slope @ fix.velocity_mps, 1e-6 * (report.time_us - frame.time_us)
            rate_sigma = math.sqrt(abs(slope @ fix.velocity_covariance_m2ps2 @ slope))
            slack_mps = 0.2 * self._network.motion.acceleration_mps2 * SHORT_LEAD_S
            fold, found = self._network.folds_mps[i], []
            for path_m, sigma_m, stated, own_sigma, k, *_ in links.detections(i, report):
                gap = stated - rate
                if fold and not math.isnan(stated):
                    gap = math.remainder(gap, fold)
                if used.get(i, k) == k and abs(gap) < slack_mps + _GATE_SIGMAS * (
                    rate_sigma + own_sigma
                ):
                    error_m = (
                        path_m
                        + links.corrections.paths_m.get(i, 0.0)
                        - (rate + gap) * lag_s
                        - expected_m
                    )
                    found.append(
                        (abs(error_m), self._place[i], error_m, rate + gap, sigma_m, *slope)
                    )
            if found:
                yield min(found)[1:]

    def _judge(self, sums: _NormalEquations) -> None:
        """Weigh one link's lead, with biases or with none, against one bias and against many."""
        count = len(self._members)
        alone = sums.right_side**2 / (sums.information.diagonal() + self._prior_sigmas**-2.0)
        biases, likeliest = list(range(count)), count + np.argsort(-alone[count:])[:_MOST_SUSPECTS]
        rival = max(
            _fit_hypothesis(sums, own, self._prior_sigmas).log_odds
            for own in ([], [int(alone[:count].argmax())], biases)
        )
        hypotheses = [
            (_fit_hypothesis(sums, [*others, k], self._prior_sigmas), k)
            for k in likeliest.tolist()
            for others in ([], biases)
        ]
        best, k = max(hypotheses, key=lambda entry: entry[0].log_odds)
        sensor, self._fitted = self._members[k - count], best.fitted
        lead_s = float(best.fitted[k])
        # A link that has been named needs less evidence, so that it does not come and go.
        share = 0.25 if sensor in self.leads_s else 1.0
        is_likeliest = (
            best.log_odds > rival
            and lead_s**2 * sums.information[k, k] >= share * _LEAST_LEAD_SIGMAS**2 * sums.fixes
            and sums.chi2 - best.gain < _MOST_REDUCED_CHI2 * sums.freedom
        )
        is_off = (
            is_likeliest
            and sums.fixes >= _FEWEST_FIXES
            and best.log_odds
            > max(share * _LOG_ODDS_OF_A_FAULT, rival + share * _LOG_ODDS_OF_A_LEAD)
        )
        self._suspicious_for = self._suspicious_for + 1 if is_likeliest else 0
        self.is_in_doubt = is_off or (is_likeliest and self._suspicious_for <= _REVIEWS)
        self.leads_s = {sensor: lead_s} if is_off else {}
