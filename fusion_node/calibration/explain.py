"""Find the causes that explain a set of samples best, and those that would look the same.

The normal equations at the best fit so far rank all the sets of causes that differ from it by one. The
likeliest few are fitted in full, and the best of those is the start of the next round.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.adjustment import Adjustment, Normal, State
from fusion_node.calibration.causes import SITE, SITES, Cause
from fusion_node.calibration.evidence import Posterior, entries_of, weigh
from fusion_node.calibration.noise import NOISY_SPREAD
from fusion_node.calibration.unknowns import MOVE, blocks_of
from fusion_node.numerics.arrays import Floats

Keys = frozenset[tuple[str, int]]

# Explanations look the same while the odds between them are below this. One that stands is also kept
# against such odds, so that it does not come and go.
LOG_PLAIN_ODDS = math.log(1e3)
# No model is exact, so with enough samples any cause would have evidence. One number must therefore gain
# this log likelihood in each sample, as a bias of half a deviation does, and n numbers log₂(1 + n) times it.
_LEAST_GAIN = 0.5 * 0.5**2
_FITS_A_ROUND, _MOST_RIVALS = 3, 5
# No further fit is begun after so many steps, or after so many steps of a row if that is sooner. The
# next window goes on from the best.
_MOST_STEPS, _MOST_ROW_STEPS = 64, 80_000
# A fit ends after so many steps, or once a step gains less than this log likelihood.
_LIVE, _OFFLINE = (8, 0.3), (40, 1e-3)


class Fit(NamedTuple):
    posterior: Posterior
    state: State


class Explanation(NamedTuple):
    best: Fit
    rivals: list[Fit]
    plain: Fit  # with only the causes that are given
    normal: Normal  # at the best fit, for all the causes that were considered


class Fitter:
    """Fits causes to one set of samples. Their noise is fitted too, as a multiple of their sigmas that is
    no less than one, so that sigmas which are too small do not pass for evidence."""

    def __init__(
        self, adjustment: Adjustment, values: Floats, is_live: bool = True, fits_scale: bool = True
    ) -> None:
        self.adjustment, self._fits_scale = adjustment, fits_scale
        steps, self._settled_gain = _LIVE if is_live else _OFFLINE
        self._steps = steps
        model = adjustment.model
        self.first = adjustment.state_at(values, model.first_targets(values), 1.0)
        by_target = self.first.residuals.by_target
        spare = 1 - adjustment.leverages(by_target, np.ones(len(by_target)))
        spare[model.limit_rows] = 0.0
        self.freedom = max(float(spare.sum()), 1.0)
        self._steps_left = max(min(_MOST_STEPS, _MOST_ROW_STEPS // len(spare)), 3 * steps)

    @property
    def has_time(self) -> bool:
        return self._steps_left > 0

    def _cost(self, state: State) -> float:
        """The negative log likelihood."""
        return float(state.costs.sum()) + self.freedom * math.log(state.scale)

    def _settled(self, state: State) -> State:
        """With its targets and then its scale fitted."""
        state = self.adjustment.with_targets_fitted(state, 2)
        for _ in range(4 * self._fits_scale):
            squares = state.weights @ np.square(state.residuals.errors) / self.freedom
            scale = max(state.scale * math.sqrt(squares), 1.0)
            if abs(scale - state.scale) < 0.01 * scale:
                break
            state = self.adjustment.rescaled(state, scale)
        return state

    def _moved(self, state: State, normal: Normal, values: Floats) -> State:
        targets, self._steps_left = state.targets, self._steps_left - 1
        if normal.target_slopes is not None:
            steps = normal.target_slopes @ (values - state.values)[normal.entries]
            targets = self.adjustment.model.moved(targets, steps)
        return self._settled(self.adjustment.state_at(values, targets, state.scale))

    def log_sharpening(self, state: State) -> float:
        """By how much moved sites shrink the volumes in which the targets fit. The evidence must pay for
        that, or a noisy sensor would be moved to where the targets can absorb its noise."""
        unmoved, weights = state.values.copy(), np.ones(len(state.weights))
        blocks_of(unmoved)[:, MOVE:] = 0.0
        before = self.adjustment.model.residuals(unmoved, state.targets)
        old, new = (
            np.linalg.slogdet(self.adjustment.target_covariances(own.by_target, weights))[1].sum()
            for own in (before, state.residuals)
        )
        return max(float(old - new) / 2, 0.0)

    def fit(self, causes: Sequence[Cause], state: State) -> Fit:
        """From this state, whose other unknowns are first put back to zero."""
        adjustment, entries = self.adjustment, entries_of(causes)
        free = np.union1d(entries, np.flatnonzero(state.values))
        state = self._settled(state)
        normal = adjustment.normal_equations(state, free)
        posterior, share = weigh(normal, causes), 1.0
        if len(free) > len(entries):
            state = self._moved(state, normal, posterior.values_like(state.values))
            posterior = weigh(normal := adjustment.normal_equations(state, entries), causes)

        def cost(own: State) -> float:
            sizes = own.values[posterior.entries] / posterior.sigmas
            return self._cost(own) + 0.5 * float(sizes @ sizes)

        for _ in range(self._steps):
            step = posterior.values_like(state.values) - state.values
            tried = self._moved(state, normal, state.values + share * step)
            if (gain := cost(state) - cost(tried)) > 0:
                state, share = tried, min(2 * share, 1.0)
                posterior = weigh(normal := adjustment.normal_equations(state, entries), causes)
            else:
                share /= 4
            if abs(gain) < self._settled_gain:
                break
        mean, log_evidence = state.values[posterior.entries], posterior.log_occam - cost(state)
        if any(cause.sort in (SITE, SITES) for cause in causes):
            log_evidence -= self.log_sharpening(state)
        return Fit(posterior._replace(mean=mean, log_evidence=log_evidence), state)


def _neighbours(held: Sequence[Cause], causes: Sequence[Cause]) -> Iterator[list[Cause]]:
    """The sets with one cause more, one fewer or one exchanged, and each cause alone."""
    given, free = [c for c in held if c.is_given], [c for c in held if not c.is_given]
    rests = [free, [], *([c for c in free if c is not left] for left in free)]
    for rest in dict.fromkeys(map(tuple, rests)):
        yield [*given, *rest]
        for cause in causes:
            # Sites have unknowns enough alone.
            if rest and {cause.sort, rest[0].sort} & {SITE, SITES}:
                continue
            apart = [c for c in rest if set(c.entries).isdisjoint(cause.entries)]
            yield [*given, *apart, cause]


def _size(posterior: Posterior) -> int:
    return sum(cause.size for cause in posterior.causes if not cause.is_given)


def _is_rival(other: Posterior, best: Posterior) -> bool:
    """Whether it says something else, and is hardly less simple. Enough unknowns mimic anything."""
    size, best_size = _size(other), _size(best)
    is_wider = set(other.entries.tolist()) >= set(best.entries.tolist())
    return size > 0 and not is_wider and (size <= best_size + 1 or best_size > 2)


def _expected_gain(fitter: Fitter, state: State, other: Posterior, held: Posterior) -> float:
    """In log evidence, from one set of causes to another. A better fit also lets the scale shrink."""
    occam = other.log_occam - held.log_occam
    gain = other.log_evidence - held.log_evidence - occam
    left = max(1 - 2 * gain / fitter.freedom, state.scale**-2)
    return occam + max(gain, -0.5 * fitter.freedom * math.log(left))


def explain(
    fitter: Fitter,
    given: Sequence[Cause],
    causes: Sequence[Cause],
    standing: Keys = frozenset(),
    plain: Fit | None = None,
) -> Explanation:
    """`standing` has the keys of the causes that were found last time. `plain` is the fit of the given
    causes, if the caller has it."""
    held = [cause for cause in causes if cause.key in standing]

    def merit(fit: Fit) -> float:
        stands = bool(held) and fit.posterior.keys == standing
        return (
            fit.posterior.log_evidence
            - (1 - stands / 2) * price(fit.posterior)
            + LOG_PLAIN_ODDS * stands
        )

    def price(posterior: Posterior) -> float:
        return _LEAST_GAIN * len(fitter.first.costs) * math.log2(1 + _size(posterior))

    plain = plain or fitter.fit(given, fitter.first)
    fits = {plain.posterior.keys: plain}
    if held:
        fit = fitter.fit([*given, *held], fitter.first)
        fits[fit.posterior.keys] = fit
    best, entries = max(fits.values(), key=merit), entries_of([*given, *causes])
    while True:
        normal = fitter.adjustment.normal_equations(best.state, entries)
        linear, ranked = weigh(normal, best.posterior.causes), []
        neighbours = _neighbours(best.posterior.causes, causes)
        for keys, own in {frozenset(c.key for c in own): own for own in neighbours}.items():
            if keys not in fits:
                gain = _expected_gain(fitter, best.state, other := weigh(normal, own), linear)
                net = gain - price(other) + price(linear)
                is_alike = best is not plain and gain > -LOG_PLAIN_ODDS and _is_rival(other, linear)
                # Where much misfit is left, the gain is likely to be more than it seems.
                if net > 0 or is_alike or (gain > 0 and best.state.scale > NOISY_SPREAD):
                    ranked.append((net, other))
        ranked.sort(key=lambda each: -each[0])
        # A large set fits at once what a small one fits only in full, so the small ones go first.
        small = [other for _, other in ranked if _size(other) <= _size(best.posterior) + 2]
        due = small[:_FITS_A_ROUND]
        is_first_round = best is plain and len(fits) <= 1 + bool(held)
        # After that, the most promising set of any size gets one of each round's fits.
        if ranked and not (is_first_round and due):
            due = [ranked[0][1], *(other for other in due[:-1] if other is not ranked[0][1])]
        for other in due:
            if fitter.has_time:
                start = fitter.first if best is plain else best.state
                fits[other.keys] = fitter.fit(other.causes, start)
        earlier, best = best, max(fits.values(), key=merit)
        if not fitter.has_time or (best is earlier and len(ranked) == len(due)):
            break
    least = best.posterior.log_evidence - LOG_PLAIN_ODDS
    rivals = [
        fit
        for fit in sorted(fits.values(), key=lambda fit: -fit.posterior.log_evidence)
        if best is not plain
        and fit.posterior.log_evidence > least
        and _is_rival(fit.posterior, best.posterior)
    ]
    return Explanation(best, rivals[:_MOST_RIVALS], plain, normal)
