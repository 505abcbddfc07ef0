"""Calibrate a running node from a sample of its own fixes.

The latest samples form a window. It is fitted again soon after anything has changed, and ever more seldom
while nothing does. Everything goes by counts and by the reports' own times, never by the node's clock, since
what is found changes later estimates and a replay must give the same ones.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import causes, cover, samples, unknowns
from fusion_node.calibration.adjustment import Adjustment, State
from fusion_node.calibration.conclude import Conclusion, conclude, followed
from fusion_node.calibration.explain import Fitter, Keys
from fusion_node.calibration.history import WINDOW
from fusion_node.calibration.knowledge import Knowledge, prior_doubt, restored
from fusion_node.calibration.model import Model
from fusion_node.calibration.noise import NoiseWatch
from fusion_node.calibration.recovery import RecoveryTest
from fusion_node.calibration.samples import NO_SAMPLES, Sample, Samples, as_arrays
from fusion_node.calibration.scores import scores_of
from fusion_node.calibration.selection import Selection
from fusion_node.model.dwell import Solved
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Floats, Saved
from fusion_node.wire.messages import Track

_MOST_ROWS, _FEWEST_KEPT = (
    8 * WINDOW,
    32,
)  # The window holds fewer samples where each has many rows.
_FEWEST_TO_NAME = 20
_FEWEST_TO_REPLACE = 64  # what a saved state has brought
_SURPRISE_SIGMAS = 4.0
# The speed and the wind are fitted again after this long, if so many samples have come.
_DRIFT_S, _FEWEST_TO_FOLLOW = 60.0, 6
# A doubt is worth adding to covariances if it would raise a fix's NEES by this much. A settled track
# knows its place about ten times as well.
_FIX_NEES, _TRACK_NEES = 0.2, 0.02


class _Misfit(NamedTuple):
    """Of the window at its last fit."""

    scale: float = 1.0  # of the noise, in the config's sigmas
    mean_cost: float = 0.0  # of a sample
    cost_spread: float = math.inf


class Calibration:
    def __init__(self, links: Links) -> None:
        self._links, self._network = links, links.network
        self._given = causes.stated_sites(links.network)
        self._common_slopes = unknowns.common_slopes(links.network)
        self.selection = Selection(links)
        self.take_samples: Callable[[Samples], object] | None = None  # It is shown every fix.
        self._patience = 0  # how many samples a cause must have lasted for, after one that did not
        self.start_again()

    def start_again(self) -> None:
        """Forget every fault, and all that was noted of the sensors."""
        self.watch = NoiseWatch(self._links)
        self._window, self._recovery = NO_SAMPLES, RecoveryTest()
        self._last: Conclusion | None = None
        self._keys: Keys = frozenset()
        self._found_values: Floats | None = None  # of the causes that are named
        # In samples: those since the last fit, and those between fits.
        self._unfitted = self._interval = 0
        self._holds_for = 0  # so many must come before a restored state is fitted again
        self._lasted = 0  # for so many the named cause has stood
        self._fitted_at_s, self._usual = 0.0, _Misfit()
        self.selection.start_again()
        self._adopt(Knowledge(unknowns.blank_values(self._network), prior_doubt(self._given)))

    def saved(self) -> Saved:
        return {"sensors": len(self._network.ids), **self.knowledge.saved()}

    def restore(self, saved: Saved, kept: dict[int, int]) -> None:
        """Take up a saved state. `kept` gives the present index of each sensor that has not changed."""
        knowledge = restored(self._network, saved, kept)
        values = knowledge.values * self._network.config.solver.correct_biases
        # A site that the config now takes as exact stays where the config has it.
        unknowns.blocks_of(values)[:, unknowns.MOVE :] *= self._network.position_sigmas_m > 0
        if values.any():
            self._holds_for, self._found_values = _FEWEST_TO_REPLACE, values
            self._keys = frozenset(
                causes.Cause(fault.sort, (*fault.entries,), ()).key
                for own in knowledge.explanations[:1]
                for fault in own
            )
            self._adopt(knowledge._replace(values=values))

    def _adopt(self, knowledge: Knowledge, added_nees: float = math.inf) -> None:
        self.knowledge = knowledge
        self.corrections = unknowns.corrections_for(self._network, knowledge.values)
        # The doubt that passive pairs always have is too small to matter to their fixes.
        has_reason = self._given or self._keys or self._holds_for or not self._network.pairs
        self.covers_fixes = bool(knowledge.doubt and has_reason) and added_nees > _FIX_NEES
        self.covers_tracks = bool(knowledge.doubt) and added_nees > _TRACK_NEES

    def _model(self, own: Samples) -> Model:
        return Model(self._network, own, self._common_slopes)

    @np.errstate(all="ignore")  # What is not finite is passed over.
    def review(self, time_us: int | None, tracks: Iterable[Track]) -> None:
        """Take the samples that are due, or with no time all that wait, and update the findings."""
        if not (taken := self.selection.take(time_us, self.watch, tracks)):
            # One wrong correction leaves fixes from the other sensors, which show it. Several may not.
            if self.selection.has_lost_all_fixes and len(self.corrections.paths_m) > 1:
                self.start_again()
            return
        try:
            self._add(as_arrays(taken))
        except np.linalg.LinAlgError:  # Only absurd values do this.
            self.start_again()

    def _add(self, new: Samples) -> None:
        adjustment, values = Adjustment(self._model(new)), self.knowledge.values
        state = adjustment.state_at(
            values, adjustment.model.first_targets(values), self._usual.scale
        )
        # Where a sensor is usually kept, a guess is of a target that it has missed, and would pass for noise.
        guessed = [i for i in self.watch.rarely_kept if i in self._network.in_radars]
        scores = scores_of(adjustment, state, adjustment.model.is_kept, guessed)
        state = adjustment.with_targets_fitted(state, 3)
        if self._has_fault_ended(adjustment, state, scores):
            self._patience = min(2 * self._lasted, WINDOW) or self._patience
            self.start_again()
            return
        self.watch.add_scores(scores)
        new = new._replace(targets_m=state.targets[:, :3]).chosen(np.isfinite(state.costs))
        if self.take_samples and len(new.sizes):
            self.take_samples(self._without_clutter(new))
        self._slide(new)
        if len(self._window.sizes) >= max(self._holds_for, 1):
            self._refit_if_due(state.costs)
        is_uncorrected = bool(self.knowledge.explanations) and not self.knowledge.values.any()
        is_too_soon = len(self._window.sizes) < min(self._patience, self._room)
        self.watch.find_noise(is_uncorrected or is_too_soon or len(self.knowledge.explanations) > 1)
        is_calm = self._interval >= WINDOW and not (self.watch.noisy or self.watch.deaf)
        is_full = len(self._window.sizes) >= self._room and not self.take_samples
        self.selection.set_pace(is_full, is_calm, not (self._keys or self.knowledge.explanations))

    def _has_fault_ended(
        self, adjustment: Adjustment, state: State, scores: dict[int, Floats]
    ) -> bool:
        if self.watch.has_fault_ended(scores, [*self.corrections.paths_m]):
            return True
        if self._found_values is None:
            return False
        without = self._found_values.copy()
        is_free = np.ones(len(without), bool)
        is_free[[entry for cause in self._given for entry in cause.entries]] = False
        without[is_free] = 0.0
        costs = [
            state.costs
            if np.array_equal(own, state.values)
            else adjustment.with_targets_fitted(
                adjustment.state_at(own, state.targets, state.scale), 3
            ).costs
            for own in (without, self._found_values)
        ]
        return self._recovery.has_no_cause(*costs)

    @property
    def _room(self) -> int:
        sizes = self._window.sizes
        return max(min(WINDOW, _MOST_ROWS * len(sizes) // max(int(sizes.sum()), 1)), _FEWEST_KEPT)

    def _slide(self, new: Samples) -> None:
        self._window = self._window.followed_by(new)
        if len(self._window.sizes) > self._room:
            self._window = self._window.chosen(slice(-self._room, None))
        self._unfitted += len(new.sizes)
        self._lasted += len(new.sizes) * bool(self._found_values is not None)

    def _refit_if_due(self, costs: Floats) -> None:
        """Samples that fit worse than the window did bring the next fit forward."""
        (_, usual, spread), count = self._usual, len(self._window.sizes)
        if np.mean(costs) > usual + _SURPRISE_SIGMAS * spread / math.sqrt(len(costs)):
            self._interval = min(self._interval, count // 4)
        if self._unfitted >= self._interval:
            may_name = count >= min(max(_FEWEST_TO_NAME, self._patience), self._room)
            found = conclude(self._fitter(), self._given, self._keys, may_name)
            self._schedule(found, may_name)
            self._take(found)
        elif self._last and self._may_have_drifted():
            self._take(followed(self._fitter(), self._last))

    def _may_have_drifted(self) -> bool:
        later_s = self._window.times_s - self._fitted_at_s
        return bool(
            self.knowledge.values[unknowns.WIND.start : unknowns.COMMON].any()
            and len(self.knowledge.explanations) == 1
            and later_s[-1] > _DRIFT_S
            and (later_s > 0).sum() >= _FEWEST_TO_FOLLOW
        )

    def _without_clutter(self, own: Samples) -> Samples:
        """A radar's guess may be any echo, so it counts only if its sensor's guesses agree."""
        sensors, is_guess = own.rows[:, samples.SENSOR], own.rows[:, samples.ROLE] == samples.GUESS
        guessed = np.unique(sensors[is_guess]).astype(int).tolist()
        deaf = [
            i for i in guessed if i in self._network.in_radars and not self.watch.hears_targets(i)
        ]
        return own.without_rows(is_guess & np.isin(sensors, deaf)) if deaf else own

    def _fitter(self) -> Fitter:
        start = self.knowledge.values if self._found_values is None else self._found_values
        return Fitter(Adjustment(self._model(self._without_clutter(self._window))), start)

    def _schedule(self, found: Conclusion, may_name: bool) -> None:
        """The interval doubles while the same is named, but a young window is fitted as it grows."""
        count = len(self._window.sizes)
        self._interval = min(2 * self._interval + 1, WINDOW if count >= self._room else count // 2)
        if found.knowledge.explanations and found.keys != self._keys:
            self._interval = count // 4
        if not may_name and len(found.keys) > len(self._given):
            self._interval = min(self._interval, max(_FEWEST_TO_NAME, self._patience) - count)
        self._unfitted = self._holds_for = 0

    def _take(self, found: Conclusion) -> None:
        knowledge, state, old = found.knowledge, found.in_force.state, self.corrections
        if not knowledge.is_finite:
            self.start_again()
            return
        self._last, self._keys, self._fitted_at_s = found, found.keys, self._window.times_s[-1]
        self._usual = _Misfit(
            state.scale, float(state.costs.mean()), max(float(state.costs.std()), 1.0)
        )
        is_named = knowledge.explanations and len(found.keys) > len(self._given)
        if is_named and self._found_values is None:
            self._lasted, self._recovery = len(self._window.sizes), RecoveryTest()
        self._found_values = found.best.state.values if is_named else None
        added = math.inf
        if knowledge.doubt:
            latest = self._model(self._window.chosen(slice(-_FEWEST_KEPT, None)))
            shifts = cover.shifts_and_covariances(latest, knowledge.values, knowledge.doubt)
            added = cover.added_nees(*shifts)
        self._adopt(knowledge, added)
        changes = unknowns.changes_in_sigmas(self._network, old, self.corrections)
        if moved := [i for i, sigmas in changes.items() if sigmas > 1.0]:
            self.watch.forget_scores(moved)

    @np.errstate(all="ignore")
    def _shifts_m(self, own: Sequence[Sample]) -> Floats:
        assert self.knowledge.doubt
        model = self._model(as_arrays(own))
        return cover.shifts_and_covariances(model, self.knowledge.values, self.knowledge.doubt)[0]

    def cover_fixes(self, solved: Solved) -> None:
        shifts_m = self._shifts_m([self.selection.sampler.of_fix(each) for each in solved])
        cover.cover_estimates([each.to_revise() for each in solved], shifts_m)

    def cover_tracks(self, tracks: Sequence[Track]) -> None:
        """A track's last message repeats one that has been covered."""
        if tracks := [track for track in tracks if track.sensors and not track.ended]:
            of_track = self.selection.sampler.of_track
            own = [of_track(track.position_m, track.sensors) for track in tracks]
            cover.cover_tracks(tracks, self._shifts_m(own))
