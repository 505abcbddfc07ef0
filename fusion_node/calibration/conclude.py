"""From a window of samples to what the node should name, correct and allow for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import causes
from fusion_node.calibration.causes import FALSE_ALARM_PROBABILITY, Cause
from fusion_node.calibration.evidence import Posterior, entries_of, weigh
from fusion_node.calibration.explain import Explanation, Fit, Fitter, Keys, explain
from fusion_node.calibration.knowledge import Fault, Knowledge, doubt_of, faults_of
from fusion_node.calibration.noise import NOISY_SPREAD
from fusion_node.calibration.samples import NOBODY
from fusion_node.calibration.scores import DEVIATIONS, scores_of

# Only so many sensors are suspected at once, so that a large network costs no more than this one.
_MOST_SUSPECTS = 32
# A cause is enough if it leaves a noise that would pass, or no more than this share of the misfit.
_MOST_LEFT = 0.5
# Each passive radar times its echoes in its own way, so these two causes are common among them.
_PASSIVE_PROBABILITY = 0.1


class Conclusion(NamedTuple):
    knowledge: Knowledge
    keys: Keys  # of the causes that the samples show, whether or not they are named
    best: Fit  # with those causes
    in_force: Fit  # with the causes that are corrected


def _suspects(fitter: Fitter) -> list[int]:
    """The sensors that have samples. Of very many, it is those whose errors lean most to one side."""
    model, state = fitter.adjustment.model, fitter.first
    is_own = model.sensors != NOBODY
    heard = np.unique(model.sensors[is_own])
    if len(heard) > _MOST_SUSPECTS:
        sensors, signs = model.sensors[is_own], np.sign(state.residuals.errors[is_own])
        leans = abs(np.bincount(sensors, signs)[heard]) / np.sqrt(np.bincount(sensors)[heard])
        is_held = state.values[model.offset_entries[is_own]] != 0
        leans[np.isin(heard, sensors[is_held])] = np.inf
        heard = np.sort(heard[np.argsort(-leans, kind="stable")[:_MOST_SUSPECTS]])
    return [int(i) for i in heard]


def explanation_of(fitter: Fitter, given: Sequence[Cause], standing: Keys) -> Explanation:
    """Sites have many unknowns, so they are considered only once something is seen to be wrong."""
    model, sensors = fitter.adjustment.model, _suspects(fitter)
    network, taken = model.network, set(entries_of(given).tolist())

    def untaken(*candidates: Cause) -> list[Cause]:
        return [cause for cause in candidates if taken.isdisjoint(cause.entries)]

    usual = untaken(
        *causes.of_offsets(network, sensors), *causes.of_the_network(network, model.piece_s)
    )
    plain = None
    if standing <= {cause.key for cause in given}:
        plain = fitter.fit(given, fitter.first)
        if plain.state.scale == 1.0:
            found = explain(fitter, given, usual, plain=plain)
            if found.best is plain:
                return found
    plain = plain or fitter.fit(given, fitter.first)
    cost_of_noise, is_one_sensor = _one_noisy_sensor(fitter, plain)
    sites = untaken(*causes.of_sites(network, sensors))
    usual += [cause for cause in sites if not (is_one_sensor and cause.sort == causes.SITES)]
    found = explain(fitter, given, usual, standing, plain)
    best = found.best.posterior
    if found.best is not plain and cost_of_noise < best.log_occam - best.log_evidence:
        normal = fitter.adjustment.normal_equations(plain.state, found.normal.entries)
        return Explanation(plain, [], plain, normal)
    return found


def _one_noisy_sensor(fitter: Fitter, plain: Fit) -> tuple[float, bool]:
    """The cost of the likeliest explanation in which one sensor's paths are only noisier than it says,
    and whether the other sensors then agree with each other."""
    adjustment, least = fitter.adjustment, (math.inf, False)
    errors = plain.state.residuals.errors
    gains = adjustment.target_steps(plain.state._replace(weights=np.ones(len(errors))))[1]
    chi2 = float(errors @ errors - 2 * gains.sum())
    for own in scores_of(adjustment, plain.state, np.ones(len(errors), bool), ()).values():
        count, squares = len(own), float(own[:, DEVIATIONS] @ own[:, DEVIATIONS])
        others, left = max(fitter.freedom - count, 0.0), max(chi2 - squares, 0.0)
        variance, own_variance = max(left / max(others, 1.0), 1.0), max(squares / count, 1.0)
        doubled = left / variance + others * math.log(variance)
        doubled += squares / own_variance + count * math.log(own_variance)
        least = min(least, (doubled / 2, others > count / 2 and variance < NOISY_SPREAD**2))
    return least


def is_enough(found: Explanation) -> bool:
    return found.best.state.scale <= max(NOISY_SPREAD, _MOST_LEFT * found.plain.state.scale)


def _named(fit: Fit, has_moved_sites: bool) -> list[Fault]:
    faults = faults_of(fit.posterior)
    return [fault for fault in faults if fault.sort != causes.STATED_SITES or has_moved_sites]


def _usual_in_pairs(fitter: Fitter, found: Explanation) -> list[Posterior]:
    """The best fit, with each of the causes that are common among passive radars.

    An offset that most pairs share moves the targets far more than it spoils their fit. So it stays in
    doubt even when another cause is enough.
    """
    network, best = fitter.adjustment.model.network, found.best.posterior
    candidates = (
        *causes.of_offsets(network, _suspects(fitter)),
        *causes.of_the_network(network, 0.0),
    )
    base = best.log_evidence - weigh(found.normal, best.causes).log_evidence
    posteriors = []
    for cause in (own for own in candidates if own.sort in (causes.BIASES, causes.SHARED)):
        others = [own for own in best.causes if set(own.entries).isdisjoint(cause.entries)]
        likely = cause._replace(log_prior=math.log(_PASSIVE_PROBABILITY))
        posterior = weigh(found.normal, [*others, likely])
        posteriors.append(posterior._replace(log_evidence=base + posterior.log_evidence))
    return posteriors


def conclude(fitter: Fitter, given: Sequence[Cause], standing: Keys, may_name: bool) -> Conclusion:
    """A cause that may not be named yet, or is not enough, is allowed for but not corrected."""
    network = fitter.adjustment.model.network
    found = explanation_of(fitter, given, standing)
    plain, fits = found.plain, [found.best, *found.rivals]
    has_cause = found.best is not plain
    # The sites have moved if the samples are far likelier with them free than with them held.
    log_odds = weigh(found.normal, found.best.posterior.causes).log_evidence
    log_odds -= weigh(found.normal, found.best.posterior.causes[len(given) :]).log_evidence
    has_moved_sites = may_name and log_odds > -math.log(FALSE_ALARM_PROBABILITY)
    named = fits if has_cause and may_name and is_enough(found) else []
    corrected = (fit for fit in named if all(f.can_be_corrected for f in faults_of(fit.posterior)))
    in_force = next(corrected, plain)
    values = in_force.state.values * network.config.solver.correct_biases
    doubt, possible = None, [fit.posterior for fit in fits]
    if len(network.pairs) > 3:
        possible += _usual_in_pairs(fitter, found)
    if has_cause or given or len(possible) > 1:
        # The odds between near equals rest on the model's details, so only their root is trusted.
        log_weights = np.array([each.log_evidence for each in possible]) / (1 + has_cause)
        doubt = doubt_of(possible, log_weights, values)
    explanations = [own for fit in named or [plain] if (own := _named(fit, has_moved_sites))]
    return Conclusion(
        Knowledge(values, doubt, explanations), found.best.posterior.keys, found.best, in_force
    )


def followed(fitter: Fitter, conclusion: Conclusion) -> Conclusion:
    """The same causes fitted to a later window, with no search. They must be in force, with no rival."""
    model, held = fitter.adjustment.model, conclusion.best.posterior.causes
    fresh = {cause.key: cause for cause in causes.of_the_network(model.network, model.piece_s)}
    fit = fitter.fit([fresh.get(cause.key, cause) for cause in held], fitter.first)
    values = fit.state.values
    # The stated sites are among the named faults only if they were seen to have moved.
    has_moved_sites = len(conclusion.knowledge.explanations[0]) == len(held)
    doubt = doubt_of([fit.posterior], np.zeros(1), values)
    knowledge = Knowledge(values, doubt, [_named(fit, has_moved_sites)])
    return Conclusion(knowledge, conclusion.keys, fit, fit)
