"""Cut a Beast stream into frames, however its bytes come.

A frame is 1A, a type, and a body in which each 1A is doubled. The body of most types is a timestamp
of six bytes, a signal level, and a payload.
"""

import re
from collections import Counter

TICKS_HZ = 12_000_000
_BYTE = rb"(?:[^\x1a]|\x1a\x1a)"
# The last choice is a frame that has not ended yet, so that nothing inside it is taken for another.
_FRAME = re.compile(
    rb"\x1a(?:(1%b{9}|2%b{14}|[345]%b{21}|\xe3%b{8})|(?:[1-5\xe3]%b{0,20}\x1a?)?\Z)"
    % ((_BYTE,) * 5)
)
_NAMES = dict(
    zip(b"12345\xe3", ("mode_ac", "short", "long", "status", "other", "other"), strict=True)
)
MODE_S, STATUS = b"23", ord("4")

Frame = tuple[int, int, bytes]  # its type, timestamp and payload


class Parser:
    def __init__(self, counts: Counter[str]) -> None:
        """It counts the frames of each type, and `rubbish_bytes`."""
        self._counts, self._rest = counts, b""

    def feed(self, data: bytes) -> list[Frame]:
        """The Mode S and status frames that these bytes complete."""
        data, self._rest, frames, used = self._rest + data, b"", [], 0
        counts = self._counts
        for found in _FRAME.finditer(data):
            if (body := found[1]) is None:
                self._rest = found[0]
                break
            used, kind = used + 1 + len(body), body[0]
            counts[_NAMES[kind]] += 1
            if kind in MODE_S or kind == STATUS:
                body = body.replace(b"\x1a\x1a", b"\x1a")
                frames.append((kind, int.from_bytes(body[1:7]), body[8:]))
        counts["rubbish_bytes"] += len(data) - used - len(self._rest)
        return frames
