"""How the kernels are compiled and cached."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, and counts no references.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# NaN marks a miss, so the flags that assume it away stay off.
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc"}

_PACKAGE = Path(__file__).parents[2]
_SOURCES = sorted(
    path for name in ("solver", "association") for path in (_PACKAGE / name).rglob("*.py")
)
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class _InnerKernel(CPUDispatcher):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError(f"{self.py_func.__name__} can be called from compiled code only")

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Left alone, numba compiles one copy for each constant argument that it meets.
        plain = tuple(numba.types.unliteral(arg) for arg in args)
        return super().get_call_template(plain, kws)


class _PackageCache(FunctionCache):
    """numba watches an entry's own file only; this also notices a change in what it calls."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _SOURCE_DIGEST

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged or outdated cache costs a compilation, nothing more
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            self.flush()
            super().save_overload(sig, data)
        except OSError:  # so does a full disk
            pass


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    options = {**_OPTIONS, "nopython": True, "no_cpython_wrapper": True, "fastmath": _FAST_MATH}
    return cast(Function, _InnerKernel(function, targetoptions=options))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no writable folder: compile at each start
        dispatcher._cache = _PackageCache(function)
    return cast(Function, dispatcher)
