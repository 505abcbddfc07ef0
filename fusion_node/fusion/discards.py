"""Reports that are thrown away unread, to catch up, and the dwells that are lost with them.

A flood is caught up with only while it is read faster than it comes. So the reports are only kept at
first, and later no more of them is decoded than it takes to count each dwell once.
"""

import msgspec

from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.network import NetworkJoin
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import DECODE_ERRORS, Int64, decode_batch

_MOST_BYTES = 32 << 20


class _Timed(msgspec.Struct, gc=False):
    time_us: Int64


_decode_time = msgspec.msgpack.Decoder(_Timed).decode


def _time_us(payload: bytes) -> int | None:
    try:
        return _decode_time(payload).time_us
    except DECODE_ERRORS:
        return None


class Discards:
    def __init__(
        self, join: NetworkJoin, by_topic: dict[bytes, SensorLog], counters: Counters
    ) -> None:
        self._join, self._counters = join, counters
        self._batches, self._bytes = list[bytes](), 0
        senders = {
            name: (sensor, radar)
            for name, sensor in by_topic.items()
            if (radar := join.radar_of(sensor))
        }
        self._transmitters = {name: r for name, (s, r) in senders.items() if s is r.transmitter}
        self._receivers = {name: senders[name] for name in senders.keys() - self._transmitters}

    def add(self, packed: bytes, now: float) -> None:
        self._batches.append(packed)
        self._bytes += len(packed)
        if self._bytes > _MOST_BYTES:
            self.shed(now)

    def shed(self, now: float) -> None:
        """Drop the open dwells, and those of the reports."""
        self._join.shed_open()
        if self._transmitters:
            count = self._shed_transmitters_dwells(now) + self._shed_receivers_leads(now)
            self._counters["dwells_opened"] += count
            count_loss(self._counters, "dwells_dropped", "overload", count)
        self._batches, self._bytes = [], 0

    def _shed_transmitters_dwells(self, now: float) -> int:
        """Return how many dwells the transmitters' discarded reports stand for, that are not counted
        yet."""
        radars, count = self._transmitters, 0
        for packed in self._batches:
            for frames in [each for each in decode_batch(packed) if each[0] in radars]:
                if (time_us := _time_us(frames[-1])) is not None:
                    radar = radars[frames[0]]
                    count += radar.shed_unread(radar.transmitter, time_us, now)
        return count

    def _shed_receivers_leads(self, now: float) -> int:
        """Return how many more dwells the receivers had reported ahead of their transmitters.

        Each receiver's reports are read backwards from its last, until one is of a dwell that is known.
        """
        ahead, count = dict(self._receivers), 0
        for packed in reversed(self._batches):
            for frames in reversed(decode_batch(packed)):
                if frames[0] in ahead and (time_us := _time_us(frames[-1])) is not None:
                    sensor, radar = ahead[frames[0]]
                    if radar.shed_unread(sensor, time_us, now):
                        count += 1
                    else:
                        del ahead[frames[0]]
            if not ahead:
                break
        return count
