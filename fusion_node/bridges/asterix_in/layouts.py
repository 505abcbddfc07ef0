"""The length of each item in CAT001, CAT002, CAT034 and CAT048, by which a record is cut into its items.

The lengths are those of github.com/zoranbosnjak/asterix-specs. libasterix has them too, but it takes
a third of a millisecond for a record, and most items are only skipped here.
"""

from collections.abc import Sequence
from typing import NamedTuple

# An item whose length is no plain number of bytes goes on while its last bit is set, or states its length.
EXTENDED, EXPLICIT = 0, -1


class Repeated(NamedTuple):
    """A count, and so many parts of this length."""

    length: int


class Compound(NamedTuple):
    """Its own field specification says which of these parts follow. None is a spare one."""

    parts: Sequence[int | Repeated | None]


Form = int | Repeated | Compound | None
Layout = Sequence[tuple[str, Form]]  # in the order of the field specification's bits
Items = dict[str, bytes]


class DamageError(Exception):
    pass


_SPARE = "", None
_CAT001_PLOT: Layout = (
    *(
        ("010", 2),
        ("020", EXTENDED),
        ("040", 4),
        ("070", 2),
        ("090", 2),
        ("130", EXTENDED),
        ("141", 2),
    ),
    *(("050", 2), ("120", 1), ("131", 1), ("080", 2), ("100", 4), ("060", 2), ("030", EXTENDED)),
    *(("150", 1), _SPARE, _SPARE, _SPARE, _SPARE, ("SP", EXPLICIT)),
)
_CAT001_TRACK: Layout = (
    *(("010", 2), ("020", EXTENDED), ("161", 2), ("040", 4), ("042", 4), ("200", 4), ("070", 2)),
    *(
        ("090", 2),
        ("141", 2),
        ("130", EXTENDED),
        ("131", 1),
        ("120", 1),
        ("170", EXTENDED),
        ("210", EXTENDED),
    ),
    *(("050", 2), ("080", 2), ("100", 4), ("060", 2), ("030", EXTENDED), ("SP", EXPLICIT), _SPARE),
    ("150", 1),
)
_CAT002: Layout = (
    *(
        ("010", 2),
        ("000", 1),
        ("020", 1),
        ("030", 3),
        ("041", 2),
        ("050", EXTENDED),
        ("060", EXTENDED),
    ),
    *(("070", Repeated(2)), ("100", 8), ("090", 2), ("080", EXTENDED), _SPARE, ("SP", EXPLICIT)),
)
_CAT034: Layout = (
    *(("010", 2), ("000", 1), ("030", 3), ("020", 1), ("041", 2)),
    *(("050", Compound((1, None, None, 1, 1, 2))), ("060", Compound((1, None, None, 1, 1, 1)))),
    *(
        ("070", Repeated(2)),
        ("100", 8),
        ("110", 1),
        ("120", 8),
        ("090", 2),
        ("RE", EXPLICIT),
        ("SP", EXPLICIT),
    ),
)
_CAT048: Layout = (
    *(
        ("010", 2),
        ("140", 3),
        ("020", EXTENDED),
        ("040", 4),
        ("070", 2),
        ("090", 2),
        ("130", Compound((1,) * 7)),
    ),
    *(
        ("220", 3),
        ("240", 6),
        ("250", Repeated(8)),
        ("161", 2),
        ("042", 4),
        ("200", 4),
        ("170", EXTENDED),
    ),
    *(
        ("210", 4),
        ("030", EXTENDED),
        ("080", 2),
        ("100", 4),
        ("110", 2),
        ("120", Compound((2, Repeated(6)))),
        ("230", 2),
    ),
    *(
        ("260", 7),
        ("055", 1),
        ("050", 2),
        ("065", 1),
        ("060", 2),
        ("SP", EXPLICIT),
        ("RE", EXPLICIT),
    ),
)
LAYOUTS = {1: _CAT001_PLOT, 2: _CAT002, 34: _CAT034, 48: _CAT048}
_SET_BITS = [[k for k in range(7) if octet & 0x80 >> k] for octet in range(256)]


def _present(data: bytes, at: int) -> tuple[list[int], int]:
    """The numbers of the bits that a field specification has set, and where it ends."""
    numbers, first = list[int](), at
    while True:
        numbers += [7 * (at - first) + k for k in _SET_BITS[data[at]]]
        at += 1
        if not data[at - 1] & 1:
            return numbers, at


def _end_of(form: Form, data: bytes, at: int) -> int:
    if isinstance(form, int):
        if form == EXTENDED:
            while data[at] & 1:
                at += 1
        return at + (max(data[at], 1) if form == EXPLICIT else form or 1)
    if isinstance(form, Repeated):
        return at + 1 + data[at] * form.length
    if form is None:
        raise DamageError
    numbers, at = _present(data, at)
    for number in numbers:
        at = _end_of(form.parts[number], data, at)
    return at


def records_in(block: bytes) -> list[Items]:
    """Those of a whole block of a known category. The first must name its radar, and the others may leave
    that out. Raises DamageError unless they fill the block exactly."""
    records, at = list[Items](), 3
    try:
        while at < len(block):
            (numbers, at), layout, items = _present(block, at), LAYOUTS[block[0]], Items()
            for number in numbers:
                name, form = layout[number]
                start, at = at, _end_of(form, block, at)
                items[name] = block[start:at]
                if block[0] == 1 and name == "020" and block[start] & 0x80:
                    layout = _CAT001_TRACK
            if not items or not (records or "010" in items):
                raise DamageError
            items.setdefault("010", records[-1]["010"] if records else b"")
            records.append(items)
    except IndexError:
        raise DamageError from None
    if at != len(block) or not records:
        raise DamageError
    return records
