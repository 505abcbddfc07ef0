"""The types that kernels take. Importing this does not load numba."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = tuple[float, float, float]
Axes: TypeAlias = tuple[Vector, Vector, Vector]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
# NumPy's types cannot describe the fields of a structured array.
Record: TypeAlias = Any
Records: TypeAlias = Any


def record_type(*floats: str, whole: tuple[str, ...] = ()) -> np.dtype[np.void]:
    fields = [(name, "f8") for name in floats] + [(name, "i8") for name in whole]
    return np.dtype(fields, align=True)
