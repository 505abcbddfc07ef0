"""The solver's result rows as Python objects, a batch at a time."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from fusion_node.numerics.arrays import Bytes, Floats, Integers
from fusion_node.numerics.jit import entry, inlined, kernel
from fusion_node.solver import rows
from fusion_node.solver.options import SOLVED
from fusion_node.wire.messages import Measurement
from fusion_node.wire.packing import (
    ARRAY,
    FALSE,
    HEAD_BYTES,
    NIL,
    SHORT_ARRAY,
    SHORT_MAP,
    TRUE,
    UNSIGNED,
    put_byte,
    put_bytes,
    put_float,
    put_head,
)

Matrix = list[list[float]]


class Solution(msgspec.Struct, array_like=True, gc=False):
    """One solved detection, in local coordinates."""

    position_m: list[float]
    covariance_m2: Matrix
    posterior_mean_m: list[float]
    posterior_covariance_m2: Matrix
    flags: int
    iterations: int | None  # of the EDM stage, if there was one
    eigenratio: float | None
    offset_m: float
    measurements: list[Measurement]  # one for each path. Their `index` is left at zero


Outcome = Solution | int  # the number is a key of the solver's FAILURES


def _packed(*values: object) -> Bytes:
    return np.frombuffer(b"".join(map(msgspec.msgpack.encode, values)), np.uint8).copy()


_RESIDUAL, _OUTLIER, _PATH, _SIGMA = map(_packed, ("residual_m", "outlier", "path_m", "sigma_m"))
_MEASUREMENT_KEYS, _SOLUTION_FIELDS = 7, len(Solution.__struct_fields__)
# At most, beside its sensor's opening. A fix takes less for each of its columns.
_MEASUREMENT_BYTES = 100
_NO_DETAILS, _NO_ENDS = np.empty(0), np.empty(0, np.int64)
_decode = msgspec.msgpack.Decoder(list[Outcome]).decode


@inlined
def _put_vector(out: Bytes, at: int, row: Floats, first: int) -> int:
    at = put_byte(out, at, SHORT_ARRAY + 3)
    for k in range(3):
        at = put_float(out, at, row[first + k])
    return at


@kernel
def _put_gaussian(out: Bytes, at: int, row: Floats, mean: int, covariance: int) -> int:
    at = put_byte(out, _put_vector(out, at, row, mean), SHORT_ARRAY + 3)
    for k in range(3):
        at = _put_vector(out, at, row, covariance + 3 * k)
    return at


@kernel
def _put_fix(out: Bytes, at: int, row: Floats) -> int:
    at = put_byte(out, at, SHORT_ARRAY + _SOLUTION_FIELDS)
    at = _put_gaussian(out, at, row, rows.POSITION, rows.COVARIANCE)
    at = _put_gaussian(out, at, row, rows.POSTERIOR_MEAN, rows.POSTERIOR_COVARIANCE)
    at = put_head(out, at, UNSIGNED, int(row[rows.FLAGS]))
    if math.isfinite(row[rows.EIGENRATIO]):
        at = put_head(out, at, UNSIGNED, int(row[rows.ITERATIONS]))
        at = put_float(out, at, row[rows.EIGENRATIO])
    else:
        at = put_byte(out, put_byte(out, at, NIL), NIL)
    return put_float(out, at, row[rows.OFFSET])


@kernel
def _put_measurements(out: Bytes, at: int, columns: Floats, openings: Bytes, ends: Integers) -> int:
    head, count, at = at, 0, at + HEAD_BYTES
    for k in range(len(columns) // rows.SENSOR_COLUMNS):
        own, named = columns[rows.SENSOR_COLUMNS * k :], min(k, len(ends) - 2)
        if not math.isnan(own[rows.DELTA]):
            at, count = put_byte(out, at, SHORT_MAP + _MEASUREMENT_KEYS), count + 1
            at = put_bytes(out, at, openings[ends[named] : ends[named + 1]])
            at = put_float(out, at, own[rows.DELTA])
            at = put_float(out, put_bytes(out, at, _RESIDUAL), own[rows.RESIDUAL])
            at = put_byte(out, put_bytes(out, at, _OUTLIER), TRUE if own[rows.OUTLIER] else FALSE)
            at = put_float(out, put_bytes(out, at, _PATH), own[rows.PATH])
            at = put_float(out, put_bytes(out, at, _SIGMA), own[rows.SIGMA])
    put_head(out, head, ARRAY, count)
    return at


@entry
def _pack(
    out: Bytes,
    results: Floats,
    details: Floats,
    ends: Integers,
    openings: Bytes,
    opening_ends: Integers,
) -> int:
    at, start = put_head(out, 0, ARRAY, len(results)), 0
    for k in range(len(results)):
        row, columns = results[k], results[k][rows.PER_SENSOR :]
        if len(ends):
            end = rows.SENSOR_COLUMNS * ends[k]
            start, columns = end, details[start:end]
        if row[rows.OUTCOME] == SOLVED:
            at = _put_measurements(out, _put_fix(out, at, row), columns, openings, opening_ends)
        else:
            at = put_head(out, at, UNSIGNED, int(row[rows.OUTCOME]))
    return at


class Solutions:
    """`names` are a radar's sensors. Where each target has its own, they are left to the caller."""

    def __init__(self, names: Sequence[str] = ("",)) -> None:
        openings = [_packed("sensor", name, "index", 0, "range_m") for name in names]
        self._openings = np.concatenate(openings), np.cumsum([0, *map(len, openings)])
        column_bytes = (_MEASUREMENT_BYTES + max(map(len, openings))) / rows.SENSOR_COLUMNS
        self._column_bytes, self._out = math.ceil(column_bytes), np.empty(0, np.uint8)

    def of(
        self, results: Floats, details: Floats = _NO_DETAILS, ends: Integers = _NO_ENDS
    ) -> list[Outcome]:
        """From what an engine's `solve_queued` returns."""
        room = HEAD_BYTES + self._column_bytes * (results.size + details.size)
        if room > len(self._out):
            self._out = np.empty(room, np.uint8)
            self._view = memoryview(self._out.data)
        return _decode(self._view[: _pack(self._out, results, details, ends, *self._openings)])
