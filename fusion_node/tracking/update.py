"""A track's state and existence after a scan, from its hypotheses' marginal probabilities.

This is joint integrated probabilistic data association (Mušicki and Evans, 2004) over sets of echoes.
"""

import math

from fusion_node.association.hypotheses import NO_FIX
from fusion_node.filtering.fixes import update_by_fix
from fusion_node.filtering.gaussian import POSITION, STATE, VELOCITY, along, block, forget, merge
from fusion_node.filtering.imm import MODES
from fusion_node.filtering.limits import confine_to_beam, view_at
from fusion_node.filtering.linear_model import update_by_picks
from fusion_node.filtering.sphere import carry
from fusion_node.model.detection import learn_hearing, learn_splitting, set_chances
from fusion_node.model.records import MANY, MISS, SIZE
from fusion_node.numerics.arrays import Integers, Record, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, inverse_root, vector_at
from fusion_node.tracking.birth import count_flashes, update_by_rates
from fusion_node.tracking.heights import note_stated_height
from fusion_node.tracking.impostors import weigh_faintness
from fusion_node.tracking.lone_radars import note_radar, widen_along_arc
from fusion_node.tracking.prediction import finest_sigma, linearise_round, summarise
from fusion_node.tracking.records import Store

# A hypothesis with less than this share of its mode's probability leaves the state alone.
_LEAST_SHARE = 1e-3
_LEAST_MODE = 1e-9
# The share of an open arc's variance that stays in the state, so that the beam can still move it.
_KEPT_ARC = 0.1


@kernel
def _settle_model(
    store: Store, track: Record, state: Record, picks: Integers, lag: float
) -> Vector:
    """Write the linear model for a prediction, and return the bend of its coordinates.

    Where the scan knows far more than the prediction, the model is made again round the result.
    """
    bend, spare = vector_at(track.bend, 0), store.memory.spare
    fine = 0.2 * finest_sigma(store.scan, picks)
    first = error = linearise_round(store, state, bend, lag, 0.0)
    if first < fine:
        return bend
    for _ in range(4):
        spare[2] = state
        update_by_picks(spare[2], store.scan, picks)
        before, error = error, linearise_round(store, spare[2], ZERO, lag, 0.0)
        if error < 0.1 * fine or error > 0.7 * before:
            break
    if error < 0.3 * first:
        return ZERO
    linearise_round(store, state, bend, lag, 0.0)
    return bend


@kernel
def is_sound(state: Record) -> bool:
    """Noise far finer than the prediction can leave nothing but rounding."""
    total = inverse_root(block(state, POSITION, POSITION))[2][2] + along(state.mean, state.mean)
    return bool(total + inverse_root(block(state, VELOCITY, VELOCITY))[2][2] < math.inf)


@kernel
def _update_by(store: Store, track: Record, state: Record, hypothesis: Record) -> bool:
    scan, lag = store.scan, min(store.scan.time - track.time, 0.0)
    if hypothesis.fix != NO_FIX:
        update_by_fix(scan.fixes[hypothesis.fix], state, lag)
        update_by_rates(store, state, hypothesis.picks, lag)
        return is_sound(state)
    bend = _settle_model(store, track, state, hypothesis.picks, lag)
    start = vector_at(state.mean, POSITION), vector_at(state.mean, VELOCITY)
    update_by_picks(state, scan, hypothesis.picks)
    forget(state, STATE, SIZE)
    point = vector_at(state.mean, POSITION)
    if not scan.beam.soft_azimuth:
        confine_to_beam(view_at(scan, point), point, state)
    carry(state, start, bend, store.memory.work)
    return is_sound(state)


@kernel
def _update_state(store: Store, candidate: Record, track: Record, unheard: float) -> None:
    """Each mode becomes the mixture of its updates, and of its prediction with the weight `unheard`."""
    hypotheses, spare = store.memory.association.hypotheses, store.memory.spare
    own, whole = hypotheses[candidate.first + 1 : candidate.end], 0.0
    for mode in range(MODES):
        total = expected = unheard * track.probabilities_ahead[mode]
        track.modes[mode] = track.ahead[mode]
        for hypothesis in own:
            hypothesis.by_mode[mode] = math.exp(hypothesis.by_mode[mode] - hypothesis.log_weight)
            expected += hypothesis.probability * hypothesis.by_mode[mode]
        for hypothesis in own:
            weight = hypothesis.probability * hypothesis.by_mode[mode]
            if weight > _LEAST_SHARE * expected:
                spare[1] = track.ahead[mode]
                if _update_by(store, track, spare[1], hypothesis):
                    total += weight
                    merge(track.modes[mode], spare[1], weight / total)
        track.probabilities[mode], whole = total + 1e-300, whole + total + 1e-300
    for mode in range(MODES):
        track.probabilities[mode] = max(track.probabilities[mode] / whole, _LEAST_MODE)
    track.time = max(track.time, store.scan.time)
    summarise(track, spare[0])


@kernel
def _learn(store: Store, candidate: Record, track: Record, in_view: float) -> None:
    """An echo that fits counts as heard whoever gets it, or two tracks could share one target."""
    scan, best = store.scan, store.memory.association.hypotheses[candidate.best]
    set_chances(scan, store.sensors, track)
    for k in range(scan.link_count if scan.emitter == MANY and not scan.is_review else 0):
        link, pick = scan.links[k], best.picks[k]
        if store.memory.learns:
            learn_hearing(store.sensors, link, track, pick != MISS, 1.0 if best.hits else in_view)
        if pick != MISS and track.number:
            learn_splitting(store.sensors[link.sensor], pick >= link.first_group, best.probability)
        track.has_neighbours |= pick != MISS and scan.echoes[pick].group != MISS
        track.is_split |= pick >= link.first_group and best.probability > 0.5


@kernel
def update(store: Store, candidate: Record) -> None:
    scan, track = store.scan, store.tracks[candidate.track]
    hypotheses, heard, hits = store.memory.association.hypotheses, 0.0, 0.0
    for hypothesis in hypotheses[candidate.first + 1 : candidate.end]:
        heard, hits = (
            heard + hypothesis.probability,
            hits + hypothesis.probability * hypothesis.hits,
        )
    # That it gave nothing and is there all the same, for each unit of its chance of giving nothing.
    there = hypotheses[candidate.first].probability * track.existence
    there /= 1.0 - track.existence * (1.0 - candidate.silence)
    unheard, visible = there * candidate.silence, there * track.visible * candidate.visible_silence
    existence = heard + unheard + 1e-300
    in_view = (1.0 - candidate.visible_silence) * visible / existence
    if existence < 0.2 * track.existence:  # a new track that fails so soon was of a flash
        count_flashes(store.memory, track.novelty, 0)
        track.novelty = 0.0
    track.searched *= 1.0 - heard / existence
    track.existence, track.visible = min(existence, 1.0), min((heard + visible) / existence, 1.0)
    _learn(store, candidate, track, in_view)
    if scan.emitter == MANY and track.dimming < 0.5 and (heard > 0.5 * existence or scan.is_part):
        weigh_faintness(scan, track, hits / existence)
    if heard > 10.0 * _LEAST_SHARE * existence:
        _update_state(store, candidate, track, unheard)
        # A beam says where its one echo came from, as a second link would.
        is_lone_radar = heard > 0.5 * existence and note_radar(track, scan)
        for mode in range(MODES if is_lone_radar else 0):
            widen_along_arc(store, track, track.modes[mode], _KEPT_ARC)
        track.hits += (hits + heard * is_lone_radar) / existence
        if scan.emitter != MANY and heard > 0.5:
            track.emitter = max(scan.emitter, track.emitter)
            note_stated_height(store, track)
