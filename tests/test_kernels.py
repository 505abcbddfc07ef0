"""A kernel's signature says what it takes, and mypy checks the fields of its records."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import pytest

from fusion_node.model.records import Echo
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.records import Record, Records
from tests.support.scenes import ROOT

DECORATORS = {"kernel", "inlined", "entry"}
USER = """\
from fusion_node.numerics.records import Record, Records

class Echo(Record):
    path: float

def right(echoes: Records[Echo]) -> float:
    echoes[0].path = 1.0
    return echoes[1:][0].path

def misspelt(echo: Echo, echoes: Records[Echo]) -> None:
    print(echo.pth)
    echoes[0].pth = 1.0
    for own in echoes[1:]:
        print(own.pth)
"""


def all_kernels():
    for path in sorted((ROOT / "fusion_node").rglob("*.py")):
        if not re.search(rf"@({'|'.join(DECORATORS)})\b", text := path.read_text()):
            continue
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(text)):
            if DECORATORS & set(map(ast.unparse, getattr(node, "decorator_list", ()))):
                yield getattr(module, node.name).py_func


def is_vague(hint):
    """Whether it, or any part of it, leaves open what a value is."""
    if isinstance(hint, TypeVar):
        return not hint.__constraints__ and is_vague(hint.__bound__ or Any)
    if hint in (Any, object, Record, Records, np.ndarray, np.void, tuple, list):
        return True
    if get_origin(hint) is np.ndarray:  # NumPy's own aliases leave the shape open
        return is_vague(get_args(hint)[1])
    if isinstance(hint, type) and issubclass(hint, tuple):
        return any(map(is_vague, get_type_hints(hint).values()))
    return any(map(is_vague, get_args(hint)))


def vague_arguments(function):
    hints = get_type_hints(function)
    return [
        name for name in inspect.signature(function).parameters if is_vague(hints.get(name, Any))
    ]


def test_no_kernel_takes_a_vague_argument():
    kernels = list(all_kernels())
    assert len(kernels) > 300
    vague = {
        f"{f.__module__}.{f.__name__}": names for f in kernels if (names := vague_arguments(f))
    }
    assert vague == {}


def test_each_way_to_be_vague_is_seen():
    class Bundle(NamedTuple):
        part: Any

    def vague(a, b: Any, c: Records, d: Records[Any], e: np.typing.NDArray[Any], f: Bundle): ...
    def exact(a: float, b: Echo, c: Records[Echo], d: Floats, e: tuple[int, int]): ...

    assert vague_arguments(vague) == list("abcdef")
    assert vague_arguments(exact) == []


@pytest.mark.sweep
def test_mypy_refuses_a_misspelt_field_and_accepts_the_right_one(tmp_path):
    (path := tmp_path / "user.py").write_text(USER)
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path / "cache", path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    errors = re.findall(r"(\w+\.py):(\d+): error: (.*?)(?:;|  \[)", done.stdout)
    lines = [str(k) for k, line in enumerate(USER.splitlines(), 1) if ".pth" in line]
    assert errors == [("user.py", k, '"Echo" has no attribute "pth"') for k in lines], done


def test_a_record_refuses_a_misspelt_field_at_run_time_too():
    with pytest.raises(AttributeError, match="indx"):
        Echo.new().indx = 1
