"""Rates that a sensor knows only modulo its ambiguity, which is called the fold here."""

import math

from fusion_node.numerics.jit import inlined

# A prediction picks the right fold if that is at least this many of its deviations wide.
_FOLD_SIGMAS = 6.0


@inlined
def folded(rate: float, fold: float) -> float:
    """Within half a fold of zero. A fold of zero is none."""
    return rate - fold * math.floor(rate / fold + 0.5) if fold and not math.isnan(rate) else rate


@inlined
def is_ambiguous(variance: float, fold: float) -> bool:
    """Whether a prediction spans the folds, so that any rate is about as likely as any other."""
    return 0.0 < fold * fold < _FOLD_SIGMAS**2 * variance
