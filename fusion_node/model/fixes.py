"""A fix as a record, which goes from the solver to the tracker as it is."""

import struct
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.rows import FLAGS


class Fix(Record):
    """The start of one of the solver's result rows, in which all is a float; see `solver/rows.py`."""

    outcome: float
    flags: float  # a mask of those in `solver/options.py`
    iterations: float
    eigenratio: float
    offset: float  # that its paths share, in metres
    position: Annotated[Floats, 3]
    covariance: Annotated[Floats, 3, 3]
    posterior_mean: Annotated[Floats, 3]
    posterior_covariance: Annotated[Floats, 3, 3]


FIX_BYTES = Fix.dtype.itemsize
_FIX = struct.Struct(f"{FIX_BYTES // 8}d")


def fixes_in(results: Floats) -> Records[Fix]:
    """A view of the solver's rows, so that a change to a fix is a change to its row."""
    return np.ndarray(len(results), Fix.dtype, results, strides=results.strides[:1]).view(Records)


def gaussian_fix(mean_m: Sequence[float], covariance_m2: Sequence[Sequence[float]]) -> bytes:
    """The record of a fix that the solver has not made, and whose peak is at its mean."""
    moments = (*mean_m, *covariance_m2[0], *covariance_m2[1], *covariance_m2[2])
    return _FIX.pack(0.0, 0.0, 0.0, 0.0, 0.0, *moments, *moments)


def flags_of(fix: bytes) -> int:
    return int(_FIX.unpack(fix)[FLAGS])
