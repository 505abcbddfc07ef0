"""Run a kernel's own text as plain Python, for tests, coverage and a debugger.

Compiled code gives NaN or infinity where Python would raise, and its integers wrap. So a plain kernel
sees a `math` whose results are NumPy's scalars, which behave as the compiled ones do.
"""

import math
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

_UFUNCS = {
    **{
        name: name
        for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "hypot")
    },
    **{"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"},
}
_MATH = SimpleNamespace(
    **vars(math)
    | {name: getattr(np, ufunc) for name, ufunc in _UFUNCS.items()}
    | {
        "floor": lambda value: np.floor(value).astype(np.int64),
        "ceil": lambda value: np.ceil(value).astype(np.int64),
        "erfc": lambda value: np.float64(math.erfc(value)),
    }
)
_namespaces: dict[int, dict[str, Any]] = {}  # by the identity of a module's own


class PlainKernel:
    """`py_func` is numba's name for the function as it was written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return run_plain(self.py_func, *arguments, **named)


def run_plain(function: Any, *arguments: Any, **named: Any) -> Any:
    with np.errstate(all="ignore"):
        return _plain(function)(*arguments, **named)


def _plain(function: Any) -> FunctionType:
    """The same code, in a copy of its module where `math` is lenient and every kernel is plain too."""
    module = function.__globals__
    if (names := _namespaces.get(id(module))) is None:
        names = _namespaces[id(module)] = module | {"math": _MATH}
        names.update(
            {
                name: _plain(value.py_func)
                for name, value in module.items()
                if hasattr(value, "py_func")
            }
        )
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)
