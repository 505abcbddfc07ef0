"""One target can give a link several echoes: a second peak, or the parts of a large body.

Neighbouring echoes are therefore offered as a group too, which stands at their mean. Whether they
are one target's or several is left to the association.
"""

import math

from fusion_node.model.records import MISS, Echo, LoadedScan, ScanLink
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.stack import copy_into
from fusion_node.solver.model.quantities import PATH, RATE

# The deviation of the gap between two peaks of one target, in their sigmas: in path, and in rate.
_PATH_SIGMAS, _RATE_SIGMAS = 3.0, 2.0
_NEIGHBOUR_CHI2 = 9.0
_LEAST_LOG_ODDS = math.log(0.05)


@kernel
def _log_nearness(first: Echo, second: Echo) -> float:
    """The log density of a second echo, as another peak of the first's target."""
    variance = (_PATH_SIGMAS * first.sigmas[PATH]) ** 2
    chi2, volume = (second.values[PATH] - first.values[PATH]) ** 2 / variance, math.tau * variance
    if math.isnan(first.values[RATE]) != math.isnan(second.values[RATE]):
        return -math.inf
    if not math.isnan(second.values[RATE]):
        variance = (_RATE_SIGMAS * first.sigmas[RATE]) ** 2
        chi2 += (second.values[RATE] - first.values[RATE]) ** 2 / variance
        volume *= math.tau * variance
    return -0.5 * (chi2 + math.log(volume)) if chi2 < _NEIGHBOUR_CHI2 else -math.inf


@kernel
def _add_group(scan: LoadedScan, link: ScanLink, k: int, log_split: float) -> None:
    """Of echo k and those of the later ones that are near it, if there are any."""
    first, count, log_clutter = scan.echoes[k], 1, scan.echoes[k].log_clutter
    path_sum = path_squares = rate_sum = 0.0  # of the others' gaps from the first
    for other in scan.echoes[k + 1 : link.first_group]:
        gap = other.values[PATH] - first.values[PATH]
        if other.group != MISS or abs(gap) > 9.0 * first.sigmas[PATH]:
            continue
        log_odds = log_split + _log_nearness(first, other) - other.log_clutter
        if log_odds > _LEAST_LOG_ODDS:
            other.group, count, log_clutter = link.end, count + 1, log_clutter - log_odds
            path_sum, path_squares = path_sum + gap, path_squares + gap * gap
            rate_sum += other.values[RATE] - first.values[RATE]
    if count > 1:
        copy_into(scan.echoes[link.end], first)
        group, first.group, link.end = scan.echoes[link.end], link.end, link.end + 1
        group.values[PATH] += path_sum / count
        group.values[RATE] += rate_sum / count
        # The target may be at any one of them, as well as in their midst.
        scatter = abs(path_squares / count - (path_sum / count) ** 2)
        group.sigmas[PATH] = math.sqrt(first.sigmas[PATH] ** 2 / count + scatter)
        group.log_clutter, group.is_barred = log_clutter, True


@kernel
def add_groups(scan: LoadedScan, link: ScanLink, split_probability: float) -> None:
    """A group's `log_clutter` makes its odds those of all its echoes as one target's. It is barred
    at first, so that groups cannot crowd out the sets of two targets that are close."""
    for k in range(link.first, link.first_group - 1):
        if scan.echoes[k].group == MISS:
            _add_group(scan, link, k, math.log(split_probability / (1.0 - split_probability)))
