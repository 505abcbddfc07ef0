"""Judge a track by a fix that was made of its own echoes, with no help from its prediction."""

import math

from fusion_node.association.windows import has_echo
from fusion_node.filtering.fixes import compare, gap_to, narrow_to_fix
from fusion_node.filtering.gaussian import POSITION, Gaussian, block
from fusion_node.filtering.imm import states_of
from fusion_node.model.records import MISS, ScanFix
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import dot, form, longest_axis, matrix_of, put_vector, vector_at
from fusion_node.numerics.stack import copy_into, copy_of, unset
from fusion_node.tracking.birth import initialise
from fusion_node.tracking.images import weigh_images
from fusion_node.tracking.records import Store, TrackState
from fusion_node.tracking.states import is_sound, summarise

# A filter that has diverged lies this many times farther from its fixes than one that has not.
_DIVERGED_SIGMAS = 4.0
_DIVERGES = 1e-3  # the probability that it does so between two fixes
_SURELY_DIVERGED = 0.9
_WRONG_FIX_CHI2 = 14.0  # beyond this, the fix may as well be the one that is wrong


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
    track.unchecked_fixes = 0 if fix.is_checked else track.unchecked_fixes + 1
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
        owns_all &= pick == MISS or has_echo(track.window, scan.echoes[pick].serial)
    if owns_all and chi2 < _WRONG_FIX_CHI2:
        for own in states_of(track.modes):
            state = copy_of(own)
            narrow_to_fix(fix, state, lag)
            if is_sound(state):
                copy_into(own, state)
        weigh_images(store, track, fix)
