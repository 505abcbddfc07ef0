"""Write MessagePack from kernels: a message that is sent as it is, or a batch that msgspec turns
into Python objects in one call.

Each `put_` function writes at `at`, and returns where the next one goes on.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from fusion_node.numerics.arrays import Bytes, Integers
from fusion_node.numerics.jit import inlined

# The first byte of each type. A short array's or map's has its length added.
NIL, FALSE, TRUE, SHORT_MAP, SHORT_ARRAY = 0xC0, 0xC2, 0xC3, 0x80, 0x90
BINARY, FLOAT, INTEGER, ARRAY, MAP = 0xC6, 0xCB, 0xD3, 0xDD, 0xDF
HEAD_BYTES = 5


def packed(*values: object) -> Bytes:
    """One after the other, for `put_bytes`."""
    return np.frombuffer(b"".join(map(msgspec.msgpack.encode, values)), np.uint8).copy()


def text_table(texts: Sequence[Bytes]) -> tuple[Bytes, Integers]:
    """For `put_text`."""
    return np.concatenate(texts), np.cumsum([0, *map(len, texts)])


@inlined
def put_byte(out: Bytes, at: int, byte: int) -> int:
    out[at] = byte & 255
    return at + 1


@inlined
def put_bytes(out: Bytes, at: int, text: Bytes) -> int:
    for k in range(len(text)):
        out[np.uintp(at + k)] = text[k]
    return at + len(text)


@inlined
def put_text(out: Bytes, at: int, texts: Bytes, ends: Integers, k: int) -> int:
    return put_bytes(out, at, texts[ends[k] : ends[k + 1]])


@inlined
def put_head(out: Bytes, at: int, kind: int, number: int) -> int:
    """The length of an ARRAY, a MAP or a BINARY."""
    out[at] = kind
    for k in range(4):
        out[np.uintp(at + 1 + k)] = number >> 24 - 8 * k & 255
    return at + HEAD_BYTES


@inlined
def _put_word(out: Bytes, at: int, kind: int, bits: int) -> int:
    out[at] = kind
    for k in range(8):
        out[np.uintp(at + 1 + k)] = bits >> 56 - 8 * k & 255
    return at + 9


@inlined
def put_integer(out: Bytes, at: int, value: int) -> int:
    return put_byte(out, at, value) if -32 <= value < 128 else _put_word(out, at, INTEGER, value)


@inlined
def put_float(out: Bytes, at: int, value: float) -> int:
    return _put_word(out, at, FLOAT, int(np.float64(value).view(np.int64)))
