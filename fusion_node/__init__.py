"""A streaming multistatic radar localiser: echo delays in, positions with covariances out."""

from typing import TYPE_CHECKING, Any

from fusion_node.solver.model.beam import Beam

if TYPE_CHECKING:
    from fusion_node.solver.locate import Fix, locate

__all__ = ["Beam", "Fix", "locate"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # The solver loads on first use, so that clients and --help do not pay for numba.
    if name in ("Fix", "locate"):
        from fusion_node.solver import locate as solver

        return getattr(solver, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
