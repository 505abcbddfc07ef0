"""The solver's result rows as estimates, a batch at a time.

A kernel writes each as the bytes of its message. Those of a dwell with one target are final, and
are published as they are. Any other is a draft, which the locator decodes and completes.
"""

import math
from array import array
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from fusion_node.config.geodesy import geodetic_of
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Bytes, Floats, Integers
from fusion_node.numerics.jit import bound, entry, inlined, kernel
from fusion_node.numerics.records import Record, Records
from fusion_node.solver import rows
from fusion_node.solver.options import FLAG_NAMES, SOLVED
from fusion_node.wire.messages import VERSION, Estimate, decode_estimate
from fusion_node.wire.packing import (
    ARRAY,
    BINARY,
    FALSE,
    HEAD_BYTES,
    MAP,
    NIL,
    SHORT_ARRAY,
    SHORT_MAP,
    TRUE,
    packed,
    put_byte,
    put_bytes,
    put_float,
    put_head,
    put_integer,
    put_text,
    text_table,
)

NO_DETECTION = -1
# Its mask of flags and its message; or else a key of the solver's FAILURES, and no bytes.
Packed = tuple[int, bytes]

_SEQ, _TIME, _DETECTION = map(packed, ("seq", "time_us", "detection"))
_POSITION, _COVARIANCE = map(packed, ("position_m", "covariance_m2"))
_MEAN, _SPREAD = map(packed, ("posterior_mean_m", "posterior_covariance_m2"))
_MEASUREMENTS, _FLAGS = map(packed, ("measurements", "flags"))
_ITERATIONS, _EIGENRATIO, _GEODETIC = map(packed, ("iterations", "eigenratio", "geodetic"))
_LATITUDE, _LONGITUDE, _HEIGHT = map(packed, ("latitude_deg", "longitude_deg", "height_m"))
_RESIDUAL, _OUTLIER, _PATH, _SIGMA = map(packed, ("residual_m", "outlier", "path_m", "sigma_m"))
_FLAG_TEXTS, _FLAG_ENDS = text_table([packed(name) for name in FLAG_NAMES])
_VARYING_KEYS, _MEASUREMENT_KEYS = 11, 7
# At most, beside the texts that a packer is made with.
_ESTIMATE_BYTES, _MEASUREMENT_BYTES = 1000, 100

_NO_DETAILS, _NO_ENDS = np.empty(0), np.empty(0, np.int64)
_geodetic_of = kernel(geodetic_of)
_decode = msgspec.msgpack.Decoder(list[Packed]).decode


class Results(NamedTuple):
    """What an engine has solved; see `solver/rows.py`."""

    rows: Floats
    # Where the sensors' columns are not in the rows: all of them, and where each row's sensors end.
    details: Floats = _NO_DETAILS
    ends: Integers = _NO_ENDS


class _Settings(Record):
    keys: int  # how many each message has
    has_origin: bool
    to_earth: Annotated[Floats, 3, 4]


@inlined
def _put_vector(out: Bytes, at: int, row: Floats, first: int) -> int:
    at = put_byte(out, at, SHORT_ARRAY + 3)
    for k in range(3):
        at = put_float(out, at, row[first + k])
    return at


@kernel
def _put_matrix(out: Bytes, at: int, row: Floats, first: int) -> int:
    at = put_byte(out, at, SHORT_ARRAY + 3)
    for k in range(3):
        at = _put_vector(out, at, row, first + 3 * k)
    return at


@kernel
def _put_flags(out: Bytes, at: int, mask: int) -> int:
    head, count, at = at, 0, at + 1
    for bit in range(len(_FLAG_ENDS) - 1):
        if mask >> bit & 1:
            at, count = put_text(out, at, _FLAG_TEXTS, _FLAG_ENDS, bit), count + 1
    out[head] = SHORT_ARRAY + count
    return at


@kernel
def _put_fix(out: Bytes, at: int, row: Floats) -> int:
    at = _put_vector(out, put_bytes(out, at, _POSITION), row, rows.POSITION)
    at = _put_matrix(out, put_bytes(out, at, _COVARIANCE), row, rows.COVARIANCE)
    at = _put_vector(out, put_bytes(out, at, _MEAN), row, rows.POSTERIOR_MEAN)
    at = _put_matrix(out, put_bytes(out, at, _SPREAD), row, rows.POSTERIOR_COVARIANCE)
    at = _put_flags(out, put_bytes(out, at, _FLAGS), int(row[rows.FLAGS]))
    if math.isfinite(row[rows.EIGENRATIO]):  # there was an EDM stage
        at = put_integer(out, put_bytes(out, at, _ITERATIONS), int(row[rows.ITERATIONS]))
        return put_float(out, put_bytes(out, at, _EIGENRATIO), row[rows.EIGENRATIO])
    at = put_byte(out, put_bytes(out, at, _ITERATIONS), NIL)
    return put_byte(out, put_bytes(out, at, _EIGENRATIO), NIL)


@kernel
def _put_geodetic(out: Bytes, at: int, settings: _Settings, point: Floats) -> int:
    latitude, longitude, height = _geodetic_of(settings.to_earth, point[0], point[1], point[2])
    at = put_byte(out, put_bytes(out, at, _GEODETIC), SHORT_MAP + 3)
    at = put_float(out, put_bytes(out, at, _LATITUDE), latitude)
    at = put_float(out, put_bytes(out, at, _LONGITUDE), longitude)
    return put_float(out, put_bytes(out, at, _HEIGHT), height)


@kernel
def _put_measurements(out: Bytes, at: int, columns: Floats, texts: Bytes, ends: Integers) -> int:
    head = put_bytes(out, at, _MEASUREMENTS)
    count, at = 0, head + HEAD_BYTES
    for k in range(len(columns) // rows.SENSOR_COLUMNS):
        own = columns[rows.SENSOR_COLUMNS * k :]
        if not math.isnan(own[rows.DELTA]):
            at, count = put_byte(out, at, SHORT_MAP + _MEASUREMENT_KEYS), count + 1
            at = put_text(out, at, texts, ends, min(1 + k, len(ends) - 2))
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
    times_us: Sequence[int],
    seq: int,
    settings: Records[_Settings],
    texts: Bytes,
    text_ends: Integers,
) -> int:
    """Write a list of `Packed`. The first text is what all messages share; each other opens a
    sensor's measurement."""
    at, start = put_head(out, 0, ARRAY, len(results)), 0
    for k in range(len(results)):
        row, columns = results[k], results[k][rows.PER_SENSOR :]
        if len(ends):
            end = rows.SENSOR_COLUMNS * ends[k]
            start, columns = end, details[start:end]
        is_solved = row[rows.OUTCOME] == SOLVED
        at = put_byte(out, at, SHORT_ARRAY + 2)
        head = put_integer(out, at, int(row[rows.FLAGS if is_solved else rows.OUTCOME]))
        at = head + HEAD_BYTES
        if is_solved:
            at = put_text(out, put_head(out, at, MAP, settings[0].keys), texts, text_ends, 0)
            at, seq = put_integer(out, put_bytes(out, at, _SEQ), seq), seq + 1
            at = put_integer(out, put_bytes(out, at, _TIME), times_us[k] if len(times_us) else 0)
            # A fix of bearings alone has no columns of paths.
            has_first = len(columns) > 0 and not math.isnan(columns[rows.DELTA])
            detection = 0 if has_first else NO_DETECTION
            at = put_integer(out, put_bytes(out, at, _DETECTION), detection)
            at = _put_measurements(out, _put_fix(out, at, row), columns, texts, text_ends)
            if settings[0].has_origin:
                at = _put_geodetic(out, at, settings[0], row[rows.POSITION :])
        put_head(out, head, BINARY, at - head - HEAD_BYTES)
    return at


class EstimatePacker:
    def __init__(self, network: Network, run: int, estimator: str, radar: Sequence[str]) -> None:
        """`radar` names its sensors, the transmitter first. With none, a draft names none."""
        shared = {"v": VERSION, "node": network.config.node.id, "dwell_estimates": 1}
        shared |= {"estimator": estimator, "run": run, "transmitter": radar[0] if radar else None}
        shared = {key: value for key, value in shared.items() if value}
        texts = [packed(*(part for item in shared.items() for part in item))]
        texts += [packed("sensor", name, "index", 0, "range_m") for name in radar or ("",)]
        settings = _Settings.zeros(1)
        settings["keys"] = len(shared) + _VARYING_KEYS + bool(network.frame)
        if network.frame:
            settings["has_origin"], settings["to_earth"] = True, network.frame.to_earth
        self._arguments = settings, *text_table(texts)
        self._row_bytes = _ESTIMATE_BYTES + len(texts[0])
        self._column_bytes = (
            _MEASUREMENT_BYTES + max(map(len, texts[1:]))
        ) // rows.SENSOR_COLUMNS + 1
        self._out = np.empty(0, np.uint8)

    def final(self, results: Floats, times_us: list[int], first_seq: int) -> list[Packed]:
        """Of a radar's dwells that have one detection each, with each sensor's first delay."""
        return self._packed(results, _NO_DETAILS, _NO_ENDS, array("q", times_us), first_seq)

    def drafts(self, results: Results, solved_rows: list[int]) -> list[Estimate]:
        each = self._packed(*results, array("q"), 0)
        return [decode_estimate(each[row][1]) for row in solved_rows]

    def _packed(
        self, results: Floats, details: Floats, ends: Integers, times_us: Sequence[int], seq: int
    ) -> list[Packed]:
        room = self._row_bytes * (len(results) + 1)
        room += self._column_bytes * (results.size + details.size)
        if room > len(self._out):
            self._out = np.empty(room, np.uint8)
            self._view = self._out.data
            self._pack = bound(
                _pack, self._out, results, details, ends, times_us, seq, *self._arguments
            )
        size = self._pack(self._out, results, details, ends, times_us, seq, *self._arguments)
        return _decode(self._view[:size])
