"""What one scan adds to a track's score, and so to a tentative track's probability of existence."""

import math

from fusion_node.association.hypotheses import Candidate, Hypothesis, claims_of, hypotheses_of
from fusion_node.association.windows import add_echo, add_looks
from fusion_node.filtering.gaussian import Gaussian
from fusion_node.filtering.imm import mix
from fusion_node.filtering.limits import log_probability_possible
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import log_one_plus_exp
from fusion_node.numerics.stack import unset
from fusion_node.tracking.birth import count_transients
from fusion_node.tracking.records import Store, TrackState, assumed_existence, limits_of

# A track loses nothing while it keeps to the limits of `[targets]` with this probability.
_LOG_WITHIN_LIMITS = math.log(0.1)


@kernel
def _log_gain_over_silence(store: Store, candidate: Candidate) -> float:
    """The log of the scan's likelihood, over what that would be if the target had given no echo."""
    association, existence = (
        store.memory.association,
        assumed_existence(store.tracks[candidate.track]),
    )
    top, total = association.hypotheses[candidate.best].log_weight, 0.0
    for hypothesis in hypotheses_of(association, candidate)[1:]:
        total += math.exp(hypothesis.log_weight - top)
    # The weights are odds against no echo for any reason, of which one is that there is no target.
    total *= (1.0 - existence * (1.0 - candidate.silence)) / (existence * candidate.silence)
    return log_one_plus_exp(top + math.log(total))


@kernel
def _log_possible(store: Store, track: TrackState) -> float:
    """A ghost gives itself away in time, by flying as no target can."""
    state = unset(Gaussian)
    mix(track.predicted.states, track.predicted.probabilities, state)
    log_probability = log_probability_possible(store.scan, state, limits_of(store.memory))
    return min(log_probability - _LOG_WITHIN_LIMITS, 0.0)


@kernel
def _weigh_existence(track: TrackState, log_ratio: float) -> None:
    if_target = track.existence * math.exp(min(log_ratio, 600.0))
    track.existence = if_target / (if_target + max(1.0 - track.existence, 1e-12))


@kernel
def score_silence(track: TrackState, silence: float) -> None:
    """For a tentative track that gives no echo with this probability, and is taken to have given none."""
    add_looks(track.window, 1.0 - silence, math.log(silence))
    _weigh_existence(track, math.log(silence))


@kernel
def score_scan(store: Store, candidate: Candidate, best: Hypothesis, detected: float) -> None:
    """`best` is its likeliest set of echoes, and `detected` the probability that it gave any."""
    scan, track = store.scan, store.tracks[candidate.track]
    gain, is_heard = _log_gain_over_silence(store, candidate), detected > 0.5
    looks = 1.0 if is_heard else 1.0 - candidate.silence
    if scan.is_part:
        looks /= len(store.sensors) - 1
    score = math.log(candidate.silence) + (gain if is_heard else -math.log1p(-detected))
    penalty = looks * _log_possible(store, track) if track.unchecked_fixes else 0.0
    add_looks(track.window, looks, score + penalty)
    echoes = claims_of(store.memory.association, best)
    for n in echoes[: len(echoes) * is_heard]:
        add_echo(track.window, scan.echoes[n].serial, gain / len(echoes))
    if track.is_established:
        return
    if score < math.log(0.2):  # a new track that fails so soon was of a transient
        count_transients(store.memory, track.novelty, 0)
        track.novelty = 0.0
    _weigh_existence(track, score + penalty)
