"""The solver's choices and outcomes, by name. Importing this does not load numba."""

from typing import NamedTuple

EDM, ARCE = 0, 1


class Estimator(NamedTuple):
    """How an estimator differs from the others; the rest of the solver is shared."""

    method: int
    power: int
    uses_beam: bool


ESTIMATORS = {
    "edmar1": Estimator(EDM, power=1, uses_beam=True),
    "edmar2": Estimator(EDM, power=2, uses_beam=True),
    "edmr1": Estimator(EDM, power=1, uses_beam=False),
    "edmr2": Estimator(EDM, power=2, uses_beam=False),
    "arce": Estimator(ARCE, power=2, uses_beam=True),
}


def estimator_named(name: str) -> Estimator:
    if name not in ESTIMATORS:
        raise ValueError(f"unknown estimator {name!r}; choose one of {', '.join(ESTIMATORS)}")
    return ESTIMATORS[name]


FLAG_NAMES = (
    *("partial", "beam_edge", "range_clamped", "ambiguous", "poor_fit", "not_converged"),
    *("height_clamped", "long_leg", "height_outlier", "unchecked"),
)
PARTIAL, BEAM_EDGE, RANGE_CLAMPED, AMBIGUOUS, POOR_FIT, NOT_CONVERGED = (
    1 << bit for bit in range(6)
)
HEIGHT_CLAMPED, LONG_LEG, HEIGHT_OUTLIER, UNCHECKED = (
    1 << bit for bit in range(6, len(FLAG_NAMES))
)
FLAGS_OF_MASK = tuple(
    tuple(name for bit, name in enumerate(FLAG_NAMES) if mask >> bit & 1)
    for mask in range(1 << len(FLAG_NAMES))
)
_MASK_OF_FLAGS = {flags: mask for mask, flags in enumerate(FLAGS_OF_MASK)}


def with_flags(flags: tuple[str, ...], mask: int) -> tuple[str, ...]:
    return FLAGS_OF_MASK[_MASK_OF_FLAGS[flags] | mask]


SOLVED, NO_DETECTION, TOO_FEW_RECEIVERS, BAD_RANGE, BAD_VALUE, NO_SUPPORT, DEGENERATE = range(7)
OUTSIDE_LIMITS = 7

# By outcome: the name of its counter, and the reason in words.
FAILURES = {
    NO_DETECTION: ("no_detection", "the transmitter has no delay"),
    TOO_FEW_RECEIVERS: ("too_few_receivers", "too few receivers have a delay"),
    BAD_RANGE: ("bad_range", "the transmitter's delay is not positive"),
    BAD_VALUE: ("bad_value", "a delay or its sigma is not finite, or far out of range"),
    NO_SUPPORT: ("no_support", "too few receivers have an echo that can come from the beam"),
    OUTSIDE_LIMITS: ("outside_limits", "it lies outside the limits on range or height"),
    DEGENERATE: ("degenerate", "the geometry gives no finite position"),
}
