"""Reports that are thrown away unread, to catch up, and the dwells that are lost with them.

A flood is caught up with only while it is read faster than it comes. So the reports are only kept at
first, and later no more of them is decoded than it takes to count each dwell once.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import takewhile

import msgspec

from fusion_node.fusion.joins.network import NetworkJoin
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import DECODE_ERRORS, Int64

_MOST_BYTES = 8 << 20


class _Timed(msgspec.Struct, gc=False):
    time_us: Int64


_decode_time = msgspec.msgpack.Decoder(_Timed).decode


class Discards:
    def __init__(self, join: NetworkJoin, by_topic: dict[bytes, SensorLog]) -> None:
        self._join = join
        of_radars = ((name, s, join.radar_of(s)) for name, s in by_topic.items())
        self._senders = [(name, sensor, radar) for name, sensor, radar in of_radars if radar]
        self._senders.sort(key=lambda each: each[1] is not each[2].transmitter)
        self._messages: list[Sequence[bytes]] = []
        self._bytes = 0

    def add(self, messages: Sequence[Sequence[bytes]], size: int, now: float) -> None:
        self._messages += messages
        self._bytes += size
        if self._bytes > _MOST_BYTES:
            self.shed(now)

    def shed(self, now: float) -> None:
        """Drop the open dwells, and those of the reports. The transmitters name most of them; a
        receiver's reports are read back from the last, as far as it was ahead of the others."""
        payloads: dict[bytes, list[bytes]] = {name: [] for name, _, _ in self._senders}
        for frames in self._messages:
            if frames[0] in payloads:
                payloads[frames[0]].append(frames[-1])
        self._messages, self._bytes = [], 0
        self._join.shed_open()
        for name, sensor, radar in self._senders:
            times_us = _times_us(reversed(payloads[name]))
            if sensor is not radar.transmitter:
                times_us = takewhile(partial(radar.is_new, sensor), times_us)
            radar.shed_unread(sensor, list(times_us)[::-1], now)


def _times_us(payloads: Iterable[bytes]) -> Iterator[int]:
    for payload in payloads:
        try:
            yield _decode_time(payload).time_us
        except DECODE_ERRORS:
            continue
