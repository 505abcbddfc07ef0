"""Write MessagePack from kernels. It is their quickest way to many small Python objects, since
msgspec makes those of a whole batch in one call.

Each function writes at `at`, and returns where the next one goes on.
"""

import numpy as np

from fusion_node.numerics.arrays import Bytes
from fusion_node.numerics.jit import inlined

# The first byte of each type. A short array's or map's has its length added.
NIL, FALSE, TRUE, SHORT_MAP, SHORT_ARRAY = 0xC0, 0xC2, 0xC3, 0x80, 0x90
BINARY, FLOAT, UNSIGNED, ARRAY = 0xC6, 0xCB, 0xCE, 0xDD
HEAD_BYTES = 5


@inlined
def put_byte(out: Bytes, at: int, byte: int) -> int:
    out[at] = byte
    return at + 1


@inlined
def put_bytes(out: Bytes, at: int, packed: Bytes) -> int:
    for k in range(len(packed)):
        out[np.uintp(at + k)] = packed[k]
    return at + len(packed)


@inlined
def put_head(out: Bytes, at: int, kind: int, number: int) -> int:
    """An UNSIGNED number, or the length of an ARRAY or of a BINARY."""
    out[at] = kind
    for k in range(4):
        out[np.uintp(at + 1 + k)] = number >> 24 - 8 * k
    return at + HEAD_BYTES


@inlined
def put_float(out: Bytes, at: int, value: float) -> int:
    out[at], bits = FLOAT, np.float64(value).view(np.int64)
    for k in range(8):
        out[np.uintp(at + 1 + k)] = bits >> 56 - 8 * k
    return at + 9
