"""One target can give a link several echoes: a second peak, or the parts of a large body.

Neighbouring echoes are therefore offered as a group too, which stands at their mean. Whether they
are one target's or several is left to the association.
"""

import math
from typing import Annotated

from fusion_node.model.records import MISS, Echo, LoadedScan, ScanLink
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Record
from fusion_node.numerics.stack import copy_into, local
from fusion_node.solver.model.angles import wrapped
from fusion_node.solver.model.quantities import AZIMUTH, PATH, QUANTITIES, RATE

# The deviation of the gap between two peaks of one target, in their sigmas, for each quantity.
_GAP_SIGMAS = (3.0, 2.0, 3.0, 3.0, 3.0)
_NEIGHBOUR_CHI2 = 9.0
_LEAST_LOG_ODDS = math.log(0.05)


class _Sums(Record):
    """Of the gaps from a group's first echo to the others."""

    gaps: Annotated[Floats, QUANTITIES]
    squares: Annotated[Floats, QUANTITIES]


@kernel
def _gap(first: Echo, second: Echo, quantity: int) -> float:
    gap = second.values[quantity] - first.values[quantity]
    return wrapped(gap, math.tau if quantity == AZIMUTH else 0.0)


@kernel
def _log_nearness(first: Echo, second: Echo) -> float:
    """The log density of a second echo, as another peak of the first's target."""
    if first.emitter != second.emitter:
        return -math.inf
    chi2, volume = 0.0, 1.0
    for i in range(QUANTITIES):
        if math.isnan(first.values[i]) != math.isnan(second.values[i]):
            return -math.inf
        if not math.isnan(first.values[i]):
            variance = (_GAP_SIGMAS[i] * first.sigmas[i]) ** 2
            chi2, volume = (
                chi2 + _gap(first, second, i) ** 2 / variance,
                volume * math.tau * variance,
            )
    return -0.5 * (chi2 + math.log(volume)) if chi2 < _NEIGHBOUR_CHI2 else -math.inf


@kernel
def _add_group(scan: LoadedScan, link: ScanLink, k: int, log_split: float) -> None:
    """Of echo k and those of the later ones that are near it, if there are any."""
    first, count, log_clutter = scan.echoes[k], 1, scan.echoes[k].log_clutter
    sums = local(_Sums)
    for other in scan.echoes[k + 1 : link.first_group]:
        gap = other.values[PATH] - first.values[PATH]
        if other.group != MISS or not abs(gap) <= 9.0 * first.sigmas[PATH]:
            continue
        log_odds = log_split + _log_nearness(first, other) - other.log_clutter
        if log_odds > _LEAST_LOG_ODDS:
            other.group, count, log_clutter = link.end, count + 1, log_clutter - log_odds
            for i in range(QUANTITIES):
                sums.gaps[i] += _gap(first, other, i)
                sums.squares[i] += _gap(first, other, i) ** 2
    if count > 1:
        copy_into(scan.echoes[link.end], first)
        group, first.group, link.end = scan.echoes[link.end], link.end, link.end + 1
        for i in range(QUANTITIES):
            group.values[i] += sums.gaps[i] / count
            if i != RATE:  # the target may be at any one of them, as well as in their midst
                scatter = abs(sums.squares[i] / count - (sums.gaps[i] / count) ** 2)
                group.sigmas[i] = math.sqrt(first.sigmas[i] ** 2 / count + scatter)
        group.log_clutter, group.is_barred = log_clutter, True


@kernel
def add_groups(scan: LoadedScan, link: ScanLink, split_probability: float) -> None:
    """A group's `log_clutter` makes its odds those of all its echoes as one target's. It is barred
    at first, so that groups cannot crowd out the sets of two targets that are close."""
    for k in range(link.first, link.first_group - 1):
        if scan.echoes[k].group == MISS:
            _add_group(scan, link, k, math.log(split_probability / (1.0 - split_probability)))
