"""What calibration has concluded: the faults that it names, what it corrects, and what it does not know."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import causes, unknowns
from fusion_node.calibration.causes import Cause
from fusion_node.calibration.evidence import Posterior, entries_of
from fusion_node.calibration.unknowns import COMMON, STRETCH, entry_of, sensor_and_place
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats, Integers, Saved

# No air or water differs from the config's by more than this share. A wrong unit of length does.
MOST_STRETCH = 0.15


class Fault(NamedTuple):
    """A cause with its fitted unknowns, and their standard errors."""

    sort: str
    entries: list[int]
    amounts: list[float]
    errors: list[float]

    @property
    def can_be_corrected(self) -> bool:
        """A site moves only if the config allows for that."""
        if self.sort == causes.SPEED:
            return abs(self.amounts[0]) < MOST_STRETCH
        return self.sort not in (causes.SITE, causes.SITES)


def faults_of(posterior: Posterior) -> list[Fault]:
    """One for each of its causes."""
    faults, first, errors = [], 0, np.sqrt(posterior.covariance.diagonal())
    for cause in posterior.causes:
        own, first = slice(first, first + len(cause.entries)), first + len(cause.entries)
        faults.append(
            Fault(cause.sort, [*cause.entries], posterior.mean[own].tolist(), errors[own].tolist())
        )
    return faults


class Doubt(NamedTuple):
    """The expected outer product of the errors that the corrections leave in some unknowns, as R·Rᵀ."""

    entries: Integers
    root: Floats


def doubt_of(posteriors: Sequence[Posterior], log_weights: Floats, values: Floats) -> Doubt:
    """If one of these holds, with such odds, and `values` are corrected."""
    entries = entries_of([cause for each in posteriors for cause in each.causes])
    weights = np.exp(log_weights - log_weights.max())
    outer = np.zeros((len(entries), len(entries)))
    for posterior, weight in zip(posteriors, weights / weights.sum(), strict=True):
        gap = (posterior.values_like(values) - values)[entries]
        own = np.searchsorted(entries, posterior.entries)
        outer += weight * np.outer(gap, gap)
        outer[np.ix_(own, own)] += weight * posterior.covariance
    sizes = np.sqrt(outer.diagonal()) + 1e-100
    strengths, axes = np.linalg.eigh(outer / np.outer(sizes, sizes))
    is_kept = strengths > 1e-12
    return Doubt(entries, sizes[:, None] * axes[:, is_kept] * np.sqrt(strengths[is_kept]))


def prior_doubt(given: Sequence[Cause]) -> Doubt | None:
    entries = np.array([entry for cause in given for entry in cause.entries], np.int64)
    return Doubt(entries, np.diag([s for cause in given for s in cause.sigmas])) if given else None


class Knowledge(NamedTuple):
    values: Floats  # of the unknowns that are corrected
    doubt: Doubt | None = None
    # The faults that are named, and then each other set of them that would look the same.
    explanations: Sequence[Sequence[Fault]] = ()

    @property
    def is_finite(self) -> bool:
        numbers = [x for own in self.explanations for fault in own for x in fault.amounts]
        root = self.doubt.root if self.doubt else 0.0
        return all(np.isfinite(each).all() for each in (self.values, root, numbers))

    def saved(self) -> Saved:
        entries = np.flatnonzero(self.values)
        return {
            "values": (entries, self.values[entries]),
            "doubt": self.doubt and tuple(self.doubt),
            "explanations": [[tuple(fault) for fault in own] for own in self.explanations],
        }


def restored(network: Network, saved: Saved, kept: dict[int, int]) -> Knowledge:
    """`kept` gives the present index of each sensor that has not changed. What all sensors share is kept
    only if they all are, since the change may have been its mend."""
    is_same, values = len(kept) == saved["sensors"], unknowns.blank_values(network)

    def now(entry: int) -> int:
        if entry < COMMON:
            return entry if is_same else -1
        sensor, place = sensor_and_place(entry)
        return entry_of(kept[sensor], place) if sensor in kept else -1

    if "values" not in saved:
        saved = _from_biases(saved, is_same)
    for entry, value in zip(*saved["values"], strict=True):
        if now(int(entry)) >= 0:
            values[now(int(entry))] = value
    explanations = []
    for own in saved["explanations"][: None if is_same else 1]:
        faults = [Fault(sort, [*map(now, entries)], *rest) for sort, entries, *rest in own]
        if faults := [fault for fault in faults if min(fault.entries) >= 0]:
            explanations.append(faults)
    doubt = None
    if saved["doubt"]:
        entries, root = (
            np.array([*map(now, saved["doubt"][0].tolist())], np.int64),
            saved["doubt"][1],
        )
        doubt = Doubt(entries[entries >= 0], root[entries >= 0])
    knowledge = Knowledge(values, doubt, explanations)
    is_sound = knowledge.is_finite and values[STRETCH] > -1
    return knowledge if is_sound else Knowledge(unknowns.blank_values(network))


def _from_biases(saved: Saved, is_same: bool) -> Saved:
    """The state of a node that knew only biases of paths: those that were settled, and its first suspect
    if it corrected that."""
    biases_m = dict(saved["settled"])
    if is_same and saved["corrects_suspects"]:
        for i, path_m in saved["suspects"][:1]:
            biases_m[i] = biases_m.get(i, 0.0) + path_m
    amounts = {entry_of(i, unknowns.PATH_OFFSET): path_m for i, path_m in biases_m.items()}
    faults = [(causes.BIAS, [entry], [path_m], [0.0]) for entry, path_m in amounts.items()]
    return {"values": (amounts, amounts.values()), "doubt": None, "explanations": [faults]}
