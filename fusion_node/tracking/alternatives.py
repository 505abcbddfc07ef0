"""Second choices for tracks that want the same echoes, without which their association has no way out."""

from fusion_node.association.hypotheses import Hypothesis, candidates_of, claims_of, list_claims
from fusion_node.model.records import LoadedScan, links_of
from fusion_node.numerics.jit import kernel
from fusion_node.tracking.prediction import propose
from fusion_node.tracking.records import Store


@kernel
def _bar_rivals_echoes(scan: LoadedScan, best: Hypothesis, is_barred: bool) -> None:
    """Those that any other candidate's best set has."""
    for k in range(scan.link_count):
        for n in range(scan.links[k].first, scan.links[k].first_group):
            own = 1 if best.picks[k] == n else 0
            scan.echoes[n].is_barred = is_barred and scan.echoes[n].wanted > own


@kernel
def propose_alternatives(store: Store) -> None:
    """Each track whose best echoes another wants too looks for what it would take without them."""
    association, scan = store.memory.association, store.scan
    if association.candidate_count < 2:
        return
    list_claims(association, scan)
    for link in links_of(scan):
        for own in scan.echoes[link.first : link.end]:
            own.wanted = 0
    for candidate in candidates_of(association):
        for echo in claims_of(association, association.hypotheses[candidate.best]):
            scan.echoes[echo].wanted += 1
    for candidate in candidates_of(association):
        best, is_contested = association.hypotheses[candidate.best], False
        for echo in claims_of(association, best):
            is_contested |= scan.echoes[echo].wanted > 1
        if is_contested:
            _bar_rivals_echoes(scan, best, True)
            first_choice, candidate.best = candidate.best, candidate.first
            propose(store, candidate)
            candidate.best = first_choice
            _bar_rivals_echoes(scan, best, False)
