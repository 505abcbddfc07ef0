"""A streaming multistatic radar localiser: echo delays in, positions with covariances out.

solve           a whole table, such as a DataFrame, to fixes and tracks
Fusion          a node's stages, one report at a time
locate          one target's delays to a fix, or many such in a batch
locate_emitter  the same for times of arrival
InputError      what `solve` and `Fusion` raise for bad input
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fusion_node.api.fusion import Fusion, Messages
    from fusion_node.api.solution import Solution, solve
    from fusion_node.errors import InputError
    from fusion_node.solver.locate import Fix, locate
    from fusion_node.solver.locate_emitter import EmitterFix, locate_emitter
    from fusion_node.solver.model.beam import Beam

__all__ = [
    "Beam",
    "EmitterFix",
    "Fix",
    "Fusion",
    "InputError",
    "Messages",
    "Solution",
    "locate",
    "locate_emitter",
    "solve",
]
__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "api.fusion": ("Fusion", "Messages"),
    "api.solution": ("Solution", "solve"),
    "errors": ("InputError",),
    "solver.locate": ("Fix", "locate"),
    "solver.locate_emitter": ("EmitterFix", "locate_emitter"),
    "solver.model.beam": ("Beam",),
}


def __getattr__(name: str) -> Any:
    # Each loads on first use, so that clients and --help do not pay for numba, and so that the
    # command can see to its signals before anything slow is imported.
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
