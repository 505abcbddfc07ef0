"""A snapshot as bytes: a line with the format's version and a checksum, then one MessagePack map."""

import io
import re
import zlib

import msgspec
import numpy as np

from fusion_node.numerics.arrays import Saved

VERSION = 1
_ARRAY = 1  # the extension type of an array, which is in NumPy's .npy format
_HEAD = re.compile(rb"fusion-node-state (\d{1,9}) ([0-9a-f]{8})\n")


class UnusableError(Exception):
    """Its text goes on from "The saved state"."""


def _packed(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    np.save(buffer := io.BytesIO(), np.asarray(value), allow_pickle=False)
    return msgspec.msgpack.Ext(_ARRAY, buffer.getvalue())


def _unpacked(_: int, data: memoryview) -> object:
    return np.load(io.BytesIO(data), allow_pickle=False)


def encode(saved: Saved) -> tuple[bytes, bytes]:
    body = msgspec.msgpack.encode(saved, enc_hook=_packed)
    return b"fusion-node-state %d %08x\n" % (VERSION, zlib.crc32(body)), body


def decode(data: bytes) -> Saved:
    newer = re.match(rb"fusion-node-state (\d{1,9})", data)
    if newer and int(newer[1]) > VERSION:
        raise UnusableError(f"is of format {int(newer[1])}, newer than this node's {VERSION}")
    if not (head := _HEAD.match(data)) or zlib.crc32(body := data[head.end() :]) != int(
        head[2], 16
    ):
        raise UnusableError("is damaged")
    try:
        return msgspec.msgpack.decode(body, type=Saved, ext_hook=_unpacked)
    except (msgspec.DecodeError, ValueError, EOFError) as error:
        raise UnusableError(f"is damaged: {error}") from None
