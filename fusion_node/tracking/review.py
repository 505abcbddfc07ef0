"""Judge a track by a fix that was made of its own echoes, with no help from its prediction."""

import math

from fusion_node.filtering.fixes import compare, gap_to, narrow_to_fix
from fusion_node.filtering.gaussian import POSITION, Gaussian, block
from fusion_node.filtering.limits import log_probability_possible
from fusion_node.filtering.motion import MODES
from fusion_node.model.records import MISS, ScanFix
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import dot, form, longest_axis, matrix_of, put_vector, vector_at
from fusion_node.numerics.stack import copy_into, copy_of, unset
from fusion_node.tracking.birth import initialise
from fusion_node.tracking.impostors import is_moving
from fusion_node.tracking.records import LIFE, Store, TrackState, limits_of
from fusion_node.tracking.states import is_sound, summarise

# A filter that has diverged lies this many times farther from its fixes than one that has not.
_DIVERGED_SIGMAS = 4.0
_DIVERGES = 1e-3  # the probability that it does so between two fixes
_SURELY_DIVERGED = 0.9
_WRONG_FIX_CHI2 = 14.0  # beyond this, the fix may as well be the one that is wrong
_CHECKED_GHOST = 0.01  # the probability that a ghost's fix has an echo to spare


@kernel
def _judge_ghost(store: Store, track: TrackState, mixture: Gaussian, fix: ScanFix) -> None:
    """As many echoes as unknowns fit some target. Only a spare one can vouch for it; or time, in
    which a ghost moves as no target can, or loses its echoes to their own targets' tracks."""
    scan = store.scan
    since, track.reviewed_at = max(scan.time - track.reviewed_at, 0.0), scan.time
    if fix.is_checked:
        track.ghost_probability, track.unchecked_fixes = _CHECKED_GHOST * track.ghost_probability, 0
        return
    possible = min(
        10.0 * math.exp(log_probability_possible(scan, mixture, limits_of(store.memory))), 1.0
    )
    track.existence *= possible / (1.0 - track.existence * (1.0 - possible) + 1e-300)
    # A ghost of fixed clutter on a few of the links would never give itself away.
    has_all_links = True
    for pick in fix.picks[: scan.link_count]:
        has_all_links &= pick != MISS
    if has_all_links or is_moving(track):
        exposures = possible * since / (LIFE.exposure_coasts * store.memory.coast)
        track.ghost_probability *= math.exp(-exposures)
    track.unchecked_fixes += 1


@kernel
def _weigh_divergence(track: TrackState, mixture: Gaussian, fix: ScanFix, chi2: float) -> None:
    """One step of Shiryaev's test for a change, by the χ² of the gap to the fix."""
    ratio = math.exp(0.5 * chi2 * (1.0 - _DIVERGED_SIGMAS**-2)) / _DIVERGED_SIGMAS**3
    if fix.is_ambiguous:
        # Of two points with these moments, one at the track, the other has odds of χ² along them.
        axis = longest_axis(matrix_of(fix.covariance))
        variance = dot(axis, axis) ** 2 + form(block(mixture, POSITION, POSITION), axis)
        ratio = max(ratio, min(dot(axis, vector_at(track.gap_to_fix, 0)) ** 2 / variance, chi2))
    prior = track.divergence + _DIVERGES * (1.0 - track.divergence)
    track.divergence = prior * ratio / (1.0 + prior * (ratio - 1.0))


@kernel
def review(store: Store, slot: int, fix: ScanFix) -> None:
    """Keep a track no worse than the fixes of its own echoes.

    One that began from a wrong echo, or at a wrong height, is sure of its place and mends slowly. Once
    its fixes have shown that, it starts afresh under its number.
    """
    scan, track, mixture = store.scan, store.tracks[slot], unset(Gaussian)
    lag = scan.time - track.time
    summarise(track, mixture)
    _judge_ghost(store, track, mixture, fix)
    if track.is_split:  # the fix has one echo of each group, and the track their mean
        return
    chi2 = min(compare(fix, mixture, lag).chi2, _WRONG_FIX_CHI2)
    put_vector(track.gap_to_fix, 0, gap_to(fix.mean, mixture, lag + fix.lag))
    _weigh_divergence(track, mixture, fix, chi2)
    if track.divergence > _SURELY_DIVERGED:
        put_vector(fix.mean, 0, vector_at(fix.peak, 0))
        initialise(store, track, fix)
        return
    owns_all = True
    for pick in fix.picks[: scan.link_count]:
        owns_all &= pick == MISS or scan.echoes[pick].owner == slot
    if owns_all and chi2 < _WRONG_FIX_CHI2:
        for mode in range(MODES):
            state = copy_of(track.modes.states[mode])
            narrow_to_fix(fix, state, lag)
            if is_sound(state):
                copy_into(track.modes.states[mode], state)
