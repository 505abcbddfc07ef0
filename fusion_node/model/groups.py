"""One target can give a link several echoes: a second peak, or the parts of a large body.

Neighbouring echoes are therefore offered as a group too, which stands at their mean. Whether they
are one target's or several is left to the association.
"""

import math

from fusion_node.model.records import MISS
from fusion_node.numerics.arrays import Record
from fusion_node.numerics.jit import kernel

# The deviation of the gap between two peaks of one target, in their sigmas: in path, and in rate.
_PATH_SIGMAS, _RATE_SIGMAS = 3.0, 2.0
_NEIGHBOUR_CHI2 = 9.0
_LEAST_LOG_ODDS = math.log(0.05)


@kernel
def _log_nearness(first: Record, second: Record) -> float:
    """The log density of a second echo, as another peak of the first's target."""
    variance = (_PATH_SIGMAS * first.sigma) ** 2
    chi2, volume = (second.path - first.path) ** 2 / variance, math.tau * variance
    if not math.isnan(second.rate):
        variance = (_RATE_SIGMAS * first.rate_sigma) ** 2
        chi2, volume = (
            chi2 + (second.rate - first.rate) ** 2 / variance,
            volume * math.tau * variance,
        )
    is_near = chi2 < _NEIGHBOUR_CHI2 and math.isnan(first.rate) == math.isnan(second.rate)
    return -0.5 * (chi2 + math.log(volume)) if is_near else -math.inf


@kernel
def add_groups(scan: Record, link: Record, split_probability: float) -> None:
    """A group's `log_clutter` makes its odds those of all its echoes as one target's. It is barred
    at first, so that groups cannot crowd out the sets of two targets that are close."""
    log_split = math.log(split_probability / (1.0 - split_probability))
    for k in range(link.first, link.first_group):
        first, count, log_clutter = scan.echoes[k], 1, scan.echoes[k].log_clutter
        gap = gap2 = rate_gap = 0.0
        for other in scan.echoes[k + 1 : link.first_group if first.group == MISS else 0]:
            if other.group != MISS or abs(other.path - first.path) > 9.0 * first.sigma:
                continue
            log_odds = log_split + _log_nearness(first, other) - other.log_clutter
            if log_odds > _LEAST_LOG_ODDS:
                other.group, count, log_clutter = link.end, count + 1, log_clutter - log_odds
                gap, gap2 = gap + other.path - first.path, gap2 + (other.path - first.path) ** 2
                rate_gap += other.rate - first.rate
        if count > 1:
            scan.echoes[link.end] = first
            group, first.group, link.end = scan.echoes[link.end], link.end, link.end + 1
            group.path, group.rate = first.path + gap / count, first.rate + rate_gap / count
            # The target may be at any one of them, as well as in their midst.
            group.sigma = math.sqrt(first.sigma**2 / count + abs(gap2 / count - (gap / count) ** 2))
            group.log_clutter, group.is_barred = log_clutter, True
