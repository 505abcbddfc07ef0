"""The stretch of an input that --from and --to ask for, by the times that its reports state."""

import math
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import msgspec

from fusion_node.errors import InputError, printable
from fusion_node.offline.tables import times
from fusion_node.wire.messages import DECODE_ERRORS
from fusion_node.wire.recording import Message

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A time before 1973 counts from some start of its own, and one after 9999 is in another unit.
FIRST_DATE_S, _LAST_DATE_S = 1e8, 2.5e11


def time_in_words(time_s: float) -> str:
    if not FIRST_DATE_S < time_s < _LAST_DATE_S:
        return f"{time_s:.6g} s"
    return f"{_EPOCH + timedelta(seconds=round(time_s)):%Y-%m-%d %H:%M:%S} UTC"


def span_in_words(first_s: float, last_s: float) -> str:
    return f"{time_in_words(first_s)} to {time_in_words(last_s)}"


def time_us_of(text: str, flag: str, zone_name: str | None = None) -> int:
    """A number is in seconds, as `time_s` is. A date that names no offset is in that zone, or in UTC."""
    try:
        if text.strip().lstrip("+-").replace(".", "", 1).isdigit():
            return times.from_number(text, ".", 1.0)[0]
        if len(orders := times.orders_that_fit(text)) > 1:
            raise ValueError(text)
        time_us = times.from_date(text, (*orders, "dmy")[0])[0]
    except ValueError:
        raise InputError(
            f"{flag} {printable(text, 64)!r} is no time; give seconds, as in the column time_s, or a "
            "date such as 2026-03-01T12:00:00"
        ) from None
    if zone_name is None or times.names_offset(text) or times.from_clock(text):
        return time_us
    from fusion_node.offline.tables.local_time import zone_named

    wall = (_EPOCH + timedelta(microseconds=time_us)).replace(tzinfo=zone_named(zone_name))
    return (wall - _EPOCH) // timedelta(microseconds=1)


class Span(NamedTuple):
    """Both ends belong to it."""

    from_us: float = -math.inf
    to_us: float = math.inf
    lacks_date: bool = False  # whether an end is a time of day alone

    @classmethod
    def stated(cls, first: str | None, last: str | None, zone_name: str | None = None) -> "Span":
        span = cls(
            -math.inf if first is None else time_us_of(first, "--from", zone_name),
            math.inf if last is None else time_us_of(last, "--to", zone_name),
            any(re.match(r"\s*\d+:", text or "") for text in (first, last)),
        )
        if span.from_us > span.to_us:
            raise InputError(f"--from {first} is after --to {last}")
        return span


WHOLE = Span()


class Cut:
    """It judges an input's times in their order, and counts what it leaves out."""

    def __init__(self, span: Span) -> None:
        self._span, self._is_within = span, span.from_us == -math.inf
        self.kept = self.left_out = 0
        self._first_us, self._last_us = math.inf, -math.inf

    def keeps(self, time_us: float | None) -> bool:
        """What has no time goes with what came before it."""
        if time_us is not None:
            if self._span.lacks_date and time_us > 1e6 * FIRST_DATE_S:
                raise InputError(
                    "--from and --to need a date too; the input has one, as in "
                    f"{time_in_words(time_us / 1e6)}"
                )
            self._is_within = self._span.from_us <= time_us <= self._span.to_us
            self._first_us, self._last_us = (
                min(self._first_us, time_us),
                max(self._last_us, time_us),
            )
        self.kept, self.left_out = (
            self.kept + self._is_within,
            self.left_out + (not self._is_within),
        )
        return self._is_within

    def refuse_if_empty(self, name: object) -> None:
        if not self.kept and self._first_us <= self._last_us:
            whole = span_in_words(self._first_us / 1e6, self._last_us / 1e6)
            raise InputError(f"{name}: nothing lies between --from and --to; it runs from {whole}")


class _Timed(msgspec.Struct, gc=False):
    time_us: int
    delays_s: list[float] = []


_decode = msgspec.msgpack.Decoder(_Timed).decode


def messages_within(messages: Iterable[Message], cut: Cut, name: object) -> Iterator[Message]:
    """An emitter's arrivals may count from long before them, so a report goes by its first delay."""
    for message in messages:
        try:
            report = _decode(message[1][-1])
            delay_s = next(iter(report.delays_s), 0.0)
            time_us = report.time_us + 10**6 * math.trunc(delay_s)
        except (*DECODE_ERRORS, ValueError, OverflowError):
            time_us = None
        if cut.keeps(time_us):
            yield message
    cut.refuse_if_empty(name)
