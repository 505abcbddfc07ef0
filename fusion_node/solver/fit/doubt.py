"""The posterior of paths that do not fit, where no receiver can safely be dropped from the fix."""

import math

from fusion_node.solver.fit.likelihood import Fit, best_fit, chi2_limit
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.posterior.quadrature import NO_MASS, Moments, merged
from fusion_node.solver.posterior.sphere import posterior
from fusion_node.solver.records import Look, Record, Records

# A sensor is a suspect if its surprise is within this of the worst, and not small in itself.
_SUSPECT_MARGIN = 12.0
_SUSPECT_SURPRISE = 6.0


@kernel
def _weigh(sensors: Records, factor: float, left_out: int) -> None:
    for i in range(len(sensors)):
        sensors[i].weight = 0.0 if i == left_out else factor / sensors[i].sigma


@kernel
def cautious_posterior(
    cells: Records, nodes: Record, sensors: Records, look: Look, fit: Fit, worst: int
) -> tuple[Moments, int, int]:
    """The posterior, how many sensors could each be to blame, and the last of them.

    `worst` is the most surprising sensor, or −1 if the paths fit. If they do not, the result is the
    mixture of the posteriors without each suspect whose absence makes the rest fit. With no such
    suspect, all the noise is widened until the paths fit.
    """
    count = len(sensors)
    total, culprit, explanations = NO_MASS, -1, 0
    suspects = count if worst >= 0 and count > 3 else 0
    for i in range(suspects + 1):
        if i < suspects:
            if sensors[i].surprise < max(
                sensors[worst].surprise - _SUSPECT_MARGIN, _SUSPECT_SURPRISE
            ):
                continue
            _weigh(sensors, 1.0, i)
            rest = best_fit(sensors, look, fit.range, fit.direction)
            if rest.chi2 > chi2_limit(count - 1):
                continue
            culprit, explanations = i, explanations + 1
        elif explanations == 0:
            widening = max(fit.chi2 / max(count - 3.0, 1.0), 1.0) if worst >= 0 else 1.0
            _weigh(sensors, 1.0 / math.sqrt(widening), -1)
            rest = Fit(fit.range, fit.direction, fit.chi2 / widening)
        else:
            break
        total = merged(total, posterior(cells, nodes, sensors, look, rest))
    return total, explanations, culprit
