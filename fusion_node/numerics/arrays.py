"""The types that kernels take. Importing this does not load numba."""

import mmap
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = tuple[float, float, float]
Axes: TypeAlias = tuple[Vector, Vector, Vector]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Bytes: TypeAlias = NDArray[np.uint8]
# NumPy's types cannot describe the fields of a structured array.
Record: TypeAlias = Any
Records: TypeAlias = Any
Saved = dict[str, Any]  # what a stage has learnt, as plain values and arrays


def record_type(*floats: str, whole: tuple[str, ...] = (), **others: Any) -> np.dtype[np.void]:
    """Each of the others is a record's type, an array's type and length, or the shape of floats."""
    fields: list[Any] = [(name, "f8") for name in floats] + [(name, "i8") for name in whole]
    for name, kind in others.items():
        is_shape = isinstance(kind[0] if isinstance(kind, tuple) else kind, int)
        fields.append((name, ("f8", kind) if is_shape else kind))
    return np.dtype(fields, align=True)


def untouched_zeros(kind: np.dtype[np.void]) -> Records:
    """One large record, of which only the pages that are used cost time and memory."""
    return np.frombuffer(mmap.mmap(-1, kind.itemsize, access=mmap.ACCESS_COPY), kind)
