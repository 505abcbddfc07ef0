"""How the kernels are compiled and cached.

With NUMBA_DISABLE_JIT=1 they all run as plain Python, and with NUMBA_BOUNDSCHECK=1 they check each index.
"""

import contextlib
import functools
import gc
import hashlib
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NopythonTypeInference

from fusion_node.numerics.plain import PlainKernel, run_plain

Function = TypeVar("Function", bound=Callable[..., Any])

IS_PLAIN, _CHECKS_BOUNDS = bool(numba.config.DISABLE_JIT), bool(numba.config.BOUNDSCHECK)

# Without numba's runtime a kernel cannot allocate, and counts no references.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
# NaN marks a miss, so the flags that assume it away stay off.
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc"}

# The kernels have no closures, `with` blocks, literals or inlining by numba for these to work on.
_IDLE_PASSES = {
    *("inline_closure_likes", "make_function_op_code_to_jit_function", "with_lifting"),
    *("inline_inlinables", "inline_overloads", "find_literally", "literal_unroll"),
    *("LiteralPropagation", "dead_branch_prune", "annotate_types"),
}

_ROOT = Path(__file__).parents[__name__.count(".")]


@functools.cache
def _source_of(module: str) -> tuple[bytes, list[str]]:
    """A module's text, and the names that it imports from this project; nothing if it is none."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    found = re.findall(r"(?m)^from (fusion_node\S*) import (\w*)", text.decode())
    return text, [name for package, first in found for name in (package, f"{package}.{first}")]


def _digest_of(module: str) -> str:
    """Of all the source that a module's kernels can depend on."""
    reached = [module]
    for name in reached:
        reached += [other for other in dict.fromkeys(_source_of(name)[1]) if other not in reached]
    return hashlib.sha256(b"".join(_source_of(name)[0] for name in reached)).hexdigest()


class _LinkedLibrary(JITCodeLibrary):
    """Code that only runs linked into an entry, which optimises it and makes the machine code.

    Left alone, numba does both for each kernel, and again for each of its callers.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Its code with that of all it calls, each linked once."""
        reached = [self]
        for library in reached:
            if isinstance(library, _LinkedLibrary):
                reached += [
                    x for x in dict.fromkeys(library._linking_libraries) if x not in reached
                ]
        module = self._final_module.clone()
        # numba's own code comes last: the linker keeps only what is called by then.
        for library in sorted(reached[1:], key=lambda x: not isinstance(x, _LinkedLibrary)):
            is_own = isinstance(library, _LinkedLibrary)
            code = library._final_module if is_own else library._get_module_for_linking()
            module.link_in(code, preserve=True)
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@register_pass(mutates_CFG=True, analysis_only=False)
class _InferenceWithViews(NopythonTypeInference):
    """Lets a kernel return a slice of its argument.

    Without its runtime numba refuses that, lest it be a new array. A kernel here cannot make one.
    """

    _name = "inference_with_views"

    def run_pass(self, state: Any) -> Any:
        context, state.targetctx = state.targetctx, state.targetctx.subtarget(enable_nrt=True)
        try:
            return super().run_pass(state)
        finally:
            state.targetctx = context


class _InnerCompiler(Compiler):
    def define_pipelines(self) -> Any:
        (passes,) = super().define_pipelines()
        passes.passes = [
            (_InferenceWithViews if step is NopythonTypeInference else step, description)
            for step, description in passes.passes
            if step.name() not in _IDLE_PASSES
        ]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)


class _InnerKernel(CPUDispatcher):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """It has machine code only as a part of an entry, so Python gets its plain text."""
        return run_plain(self.py_func, *args, **kwargs)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Left alone, numba compiles one copy for each constant argument that it meets.
        plain = tuple(numba.types.unliteral(arg) for arg in args)
        return super().get_call_template(plain, kws)


class _PackageCache(FunctionCache):
    """One file for an entry, which holds its key and its code and is replaced whole.

    numba's own cache watches the entry's file alone, not what it calls. It also writes its index
    before its data, so on a full disk a new key would come to name old code.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._digest = _digest_of(function.__module__)

    def _key(self, sig: Any, codegen: Any) -> Any:
        return numba.__version__, self._digest, self._index_key(sig, codegen)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The kernels need nothing of the registries that numba takes half a second to load here."""
        try:
            key, code = self._cache_file._load_data(
                self._cache_file._data_name(int(_CHECKS_BOUNDS))
            )
            if key == self._key(sig, target_context.codegen()):
                return self._impl.rebuild(target_context, code)
        except Exception:  # a damaged or outdated cache costs a compilation, nothing more
            pass
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # so does a full disk
            self._impl.locator.ensure_cache_path()
            contents = self._key(sig, data.codegen), self._impl.reduce(data)
            self._cache_file._save_data(self._cache_file._data_name(int(_CHECKS_BOUNDS)), contents)


class _Entry(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()  # the compiler's many small objects would spend a tenth of its time there
        try:
            with warnings.catch_warnings():  # a link's record begins with a path's, on purpose
                warnings.filterwarnings("ignore", "Record.* has been considered a subtype")
                return super().compile(sig)
        finally:
            if was_collecting:
                gc.enable()


def _inner(function: Function, **more: Any) -> Function:
    if IS_PLAIN:
        return cast(Function, PlainKernel(function))
    options = {**_OPTIONS, "nopython": True, "no_cpython_wrapper": True, "fastmath": _FAST_MATH}
    compiled = _InnerKernel(function, targetoptions=options | more, pipeline_class=_InnerCompiler)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that other kernels call. A test may call it too, as plain Python."""
    return _inner(function)


def inlined(function: Function) -> Function:
    """A kernel that an innermost loop calls, and that must not cost it a call."""
    return _inner(function, forceinline=True)


def is_kept(function: object) -> bool:
    """Whether an entry's code has a place on the disk."""
    return not IS_PLAIN and isinstance(cast(_Entry, function)._cache, _PackageCache)


def bound(function: Function, *examples: Any) -> Function:
    """An entry for arguments of exactly these types. It does not check them, which in a cold cache
    takes as long as to solve a detection."""
    if IS_PLAIN:
        return function
    dispatcher = cast(_Entry, function)
    return cast(Function, dispatcher.compile(tuple(map(dispatcher.typeof_pyval, examples))))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    if IS_PLAIN:
        return cast(Function, PlainKernel(function))
    dispatcher = _Entry(function, targetoptions={**_OPTIONS, "nopython": True, "nogil": True})
    with contextlib.suppress(RuntimeError):  # no writable folder: compile at each start
        dispatcher._cache = _PackageCache(function)
    return cast(Function, dispatcher)
