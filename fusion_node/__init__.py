"""A streaming multistatic radar localiser: echo delays in, positions with covariances out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fusion_node.solver.locate import Fix, locate
    from fusion_node.solver.locate_emitter import EmitterFix, locate_emitter
    from fusion_node.solver.model.beam import Beam

__all__ = ["Beam", "EmitterFix", "Fix", "locate", "locate_emitter"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # Each loads on first use, so that clients and --help do not pay for numba, and so that the
    # command can see to its signals before anything slow is imported.
    if name == "Beam":
        return import_module("fusion_node.solver.model.beam").Beam
    if name in ("Fix", "locate"):
        return getattr(import_module("fusion_node.solver.locate"), name)
    if name in ("EmitterFix", "locate_emitter"):
        return getattr(import_module("fusion_node.solver.locate_emitter"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
