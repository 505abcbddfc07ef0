"""Fit the unknowns and each sensor's noise to all of an input's samples.

With truth every offset is fitted, since each then shows on its own. With none, only the causes that the
samples call for are. The last rounds use Tukey's biweight, with each sensor's own noise.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import causes, samples, unknowns
from fusion_node.calibration.adjustment import Adjustment, biweight
from fusion_node.calibration.causes import Cause, given_cause
from fusion_node.calibration.conclude import explanation_of, is_enough
from fusion_node.calibration.explain import Fit, Fitter
from fusion_node.calibration.knowledge import Fault, faults_of
from fusion_node.calibration.model import Model
from fusion_node.calibration.samples import NOBODY, Samples
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats
from fusion_node.offline.calibration import sites
from fusion_node.solver.model.quantities import AZIMUTH

MIN_VALUES = 10
_TARGET_ROUNDS, _NOISE_ROUNDS = 40, 2
_MAD_TO_SIGMA = 1 / NormalDist().inv_cdf(0.75)
_FLAT_SIGMAS = 1e4  # A prior this wide has no say.
_FINEST_SHARE = 1e-3  # of the config's sigma
# A sensor's noise shows only where its errors keep this share of their variance after the targets' fits.
_LEAST_SPARE = 0.2


class Noise(NamedTuple):
    sigma: float | None  # None if the other sensors cannot check it
    values: int
    outliers: int


class NetworkFit(NamedTuple):
    values: Floats  # of the unknowns; zero for those that are left as they were
    errors: Floats  # their standard errors; NaN for those that were not fitted
    noises: dict[int, Noise]  # by the entry of each offset that has enough values
    faults: list[Fault]  # that were fitted, beyond the given ones
    # The explanations that cannot be written, if the best is one of them or has any.
    unsettled: list[list[Fault]]
    has_truth: bool
    is_afloat: bool  # whether all sites were fitted with nothing to hold them
    needs_no_survey: bool  # whether another cause explains the samples better than moved sites do


def model_of(network: Network, own: Samples) -> Model:
    return Model(network, own, unknowns.common_slopes(network))


def _first_offsets(model: Model, entries: Sequence[int]) -> Floats:
    """Each one's median error at the true places. An azimuth's is taken round its circular mean."""
    values = unknowns.blank_values(model.network)
    errors = model.residuals(values, model.first_targets(values)).errors * model.sigmas
    is_known = model.samples.is_known[model.sample_of]
    for entry in entries:
        rows = is_known & (model.offset_entries == entry)
        own, mean = errors[rows], 0.0
        if model.quantities[rows][0] == AZIMUTH:
            mean = math.atan2(np.sin(own).sum(), np.cos(own).sum())
            own = (own - mean + math.pi) % math.tau - math.pi
        values[entry] = mean + np.median(own)
    return values


def _given_offsets(model: Model) -> tuple[list[Cause], Floats]:
    """A cause that frees each offset that truth shows, if there is any; and where the fit starts."""
    network, is_known = model.network, model.samples.is_known[model.sample_of]
    usual = causes.usual_offsets(network, range(len(network.ids)))
    entries, counts = np.unique(model.offset_entries[is_known], return_counts=True)
    shown = [entry for entry in entries[counts >= MIN_VALUES].tolist() if entry in usual]
    start = _first_offsets(model, shown)
    sigmas = {entry: _FLAT_SIGMAS * (usual[entry] + abs(start[entry])) for entry in shown}
    return [given_cause(causes.BIASES, sigmas)] if shown else [], start


def _noises(fitter: Fitter, fit: Fit) -> dict[int, Noise]:
    model, state = fitter.adjustment.model, fit.state
    leverages = fitter.adjustment.leverages(state.residuals.by_target, state.weights)
    spare = (1 - state.weights * leverages).clip(0.0)
    # Each unknown takes up a degree of freedom. An offset's is left out, as in any median absolute deviation.
    unknown = sum(
        len(cause.entries) for cause in fit.posterior.causes if cause.sort != causes.BIASES
    )
    spare *= max(1 - unknown / fitter.freedom, 0.05)
    errors = state.residuals.errors * model.sigmas / np.sqrt(np.maximum(spare, 1e-3))
    noises = {}
    for entry in set(model.offset_entries.tolist()) - {NOBODY}:
        if (rows := model.offset_entries == entry).sum() >= MIN_VALUES:
            sigma, checked = None, errors[rows & (spare > _LEAST_SPARE)]
            if len(checked) >= MIN_VALUES:
                sigma = _MAD_TO_SIGMA * float(np.median(abs(checked - np.median(checked))))
            noises[entry] = Noise(sigma, int(rows.sum()), int((state.weights[rows] == 0).sum()))
    return noises


def _reweighted(stated: Model, fit: Fit, noises: dict[int, Noise], is_each_sure: bool) -> Model:
    """With each sensor's own noise, and the targets where the fit has them. Unless each sensor's is known
    on its own, none is taken as better than the rest, or the fit would come to rest on a few."""
    rows, entries = stated.samples.rows.copy(), np.delete(stated.offset_entries, stated.added_rows)
    usual = {entry: float(np.median(rows[entries == entry, samples.SIGMA])) for entry in noises}
    factors = {
        entry: own.sigma / usual[entry] for entry, own in noises.items() if own.sigma is not None
    }
    pooled = float(np.median([*factors.values()])) if factors else 1.0
    for entry in noises:
        factor = max(factors.get(entry, pooled), _FINEST_SHARE, 0.0 if is_each_sure else pooled)
        rows[entries == entry, samples.SIGMA] = factor * usual[entry]
    own = stated.samples._replace(rows=rows, targets_m=fit.state.targets[:, :3])
    return model_of(stated.network, own)


def _polished(stated: Model, fitter: Fitter, fit: Fit, is_each_sure: bool) -> tuple[Fitter, Fit]:
    for _ in range(_NOISE_ROUNDS):
        model = _reweighted(stated, fit, _noises(fitter, fit), is_each_sure)
        fitter = Fitter(
            Adjustment(model, biweight), fit.state.values, is_live=False, fits_scale=False
        )
        start = fitter.adjustment.state_at(fit.state.values, fit.state.targets, 1.0)
        fit = fitter.fit(fit.posterior.causes, start)
    return fitter, fit


def _chosen(fitter: Fitter, given: list[Cause]) -> tuple[Fit, list[list[Fault]]]:
    """The fit to write, and the explanations that it leaves open."""
    found = explanation_of(fitter, given, frozenset())
    if found.best is found.plain or not is_enough(found):
        return found.plain, []
    explanations = [faults_of(fit.posterior)[len(given) :] for fit in (found.best, *found.rivals)]
    if found.rivals or not all(fault.can_be_corrected for fault in explanations[0]):
        return found.plain, explanations
    return found.best, []


def _centre_clocks(network: Network, fit: Fit, values: Floats, errors: Floats) -> None:
    """Only the differences between emitters' receivers can be known, so their median is put at zero."""
    listeners = [unknowns.entry_of(i, unknowns.PATH_OFFSET) for i in network.listeners]
    if (is_own := np.isin(fit.posterior.entries, listeners)).sum() > 1:
        entries = fit.posterior.entries[is_own]
        values[entries] -= np.median(values[entries])
        centring = np.eye(len(entries)) - 1 / len(entries)
        covariance = centring @ fit.posterior.covariance[np.ix_(is_own, is_own)] @ centring
        errors[entries] = np.sqrt(abs(covariance.diagonal()))


@np.errstate(all="ignore")  # A wild row has no weight.
def fit_network(network: Network, own: Samples, moves_sites: bool) -> NetworkFit:
    stated, has_truth = model_of(network, own), bool(own.is_known.any())
    offsets, start = _given_offsets(stated)
    free_sites, needs_no_survey = sites.to_fit(stated, moves_sites), False
    first = Fitter(Adjustment(stated), start, is_live=False)
    fit, unsettled = _chosen(first, [*offsets, *free_sites])
    if free_sites and not network.position_sigmas_m.any():
        # Free sites can mimic a speed or a wind, so they must also beat such a cause alone.
        held, _ = _chosen(Fitter(first.adjustment, start, is_live=False), offsets)
        has_cause = len(held.posterior.causes) > len(offsets)
        of_survey = fit.posterior.log_evidence - first.log_sharpening(fit.state)
        if has_cause and held.posterior.log_evidence > of_survey:
            fit, unsettled, free_sites, needs_no_survey = held, [], [], True
    found = [cause for cause in fit.posterior.causes if not cause.is_given]
    fitter, fit = _polished(stated, first, fit, has_truth and not free_sites)
    errors = np.full(len(start), np.nan)
    is_afloat = not has_truth and sites.are_all_free(stated, free_sites)
    site_errors_m = sites.standard_errors(network, fit.posterior, is_afloat)
    if (
        fixed_sites := sites.fixed_of(fitter.adjustment.model, free_sites, site_errors_m)
    ) != free_sites:
        fit = first.fit([*offsets, *fixed_sites, *found], first.first)
        fitter, fit = _polished(stated, first, fit, False)
    errors[fit.posterior.entries] = np.sqrt(fit.posterior.covariance.diagonal())
    for entry, error_m in sites.standard_errors(network, fit.posterior, is_afloat).items():
        errors[entry] = error_m
    values = fit.state.values.copy()
    # A config has one speed, so it gets the mean.
    values[unknowns.STRETCH] = fitter.adjustment.model.stretches(values).mean()
    values[unknowns.DRIFTS] = 0.0
    if offsets:
        _centre_clocks(network, fit, values, errors)
    faults = faults_of(fit.posterior)[len(fit.posterior.causes) - len(found) :]
    noises = _noises(fitter, fit)
    if unsettled and not has_truth:  # A fault that is left would pass for noise.
        noises = {entry: own._replace(sigma=None) for entry, own in noises.items()}
    return NetworkFit(
        values, errors, noises, faults, unsettled, has_truth, is_afloat, needs_no_survey
    )


@np.errstate(all="ignore")
def misfit_sigmas(network: Network, own: Samples, values: Floats) -> float:
    """The robust root mean square of the errors that no target's place explains, in the config's sigmas."""
    fitter = Fitter(Adjustment(model_of(network, own)), values)
    costs = fitter.adjustment.with_targets_fitted(fitter.first, _TARGET_ROUNDS).costs
    return math.sqrt(2 * np.nansum(costs) / fitter.freedom)
