"""Times in cells, as Unix microseconds. A date with no zone is read as UTC."""

import calendar
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from fusion_node.offline.tables.numbers import canonical, tidy

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_CLOCK = re.compile(
    r"(?:^|[T ,]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[AP]\.?M\.?)? ?(?:Z|UTC|GMT)? ?(?:(?P<sign>[+-])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?$",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,2})日?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_WORDED = re.compile(
    r"(?:[a-z]{3,9},? )?"  # a weekday
    r"(?:(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?[- ](?P<month>[a-z]{3,9})\.?"
    r"|(?P<month_first>[a-z]{3,9})\.? (?P<day_second>\d{1,2})(?:st|nd|rd|th)?)"
    r"[-, ]+(?P<year>\d{4}|\d\d)"
)
_OFFSET_AT_END = re.compile(
    r"(?:Z|UTC|GMT|(?:T\d|:\d\d)[\d:.,]* ?(?:[AP]\.?M\.?)? ?(?:Z|UTC|GMT)? ?[+-]\d\d:?(?:\d\d)?)$",
    re.IGNORECASE,
)
_NO_DATE = "is not a date; write it like 2026-03-01 12:00:00.250"


_CLOCK_ALONE = re.compile(
    r"(?:(\d{1,3}):)?(\d{1,2}):(\d\d(?:[.,]\d+)?) ?(?:([AP])\.?M\.?)?(?: ?Z| UTC)?", re.IGNORECASE
)
_PLAIN_SECONDS = re.compile(r"([0-9]{1,10})\.([0-9]{0,6})")
DAY_US = 86_400_000_000

Time = tuple[
    int, float
]  # whole microseconds, and the seconds that are left, which for radio are many metres


def _split(exact_us: Decimal) -> Time:
    return (whole := round(exact_us)), 1e-6 * float(exact_us - whole)


def from_number(cell: str, mark: str, unit_s: float) -> Time:
    if unit_s == 1.0 and mark == "." and (plain := _PLAIN_SECONDS.fullmatch(cell)):
        return int(plain[1] + plain[2].ljust(6, "0")), 0.0  # at a fifth of the cost of the rest
    text = canonical(tidy(cell), mark)
    if text is None:
        raise ValueError("is not a time; every row needs one")
    value = Decimal(text)
    if not (
        value.adjusted() < 30 and abs(exact_us := value * Decimal(repr(unit_s)).scaleb(6)) < 2**63
    ):
        raise ValueError("is too large a time; is it in another unit than its column says?")
    if exact_us > 10**14 and "e" in text.lower() and len(value.as_tuple().digits) < 10:
        raise ValueError(
            "has lost its last digits; format the column as a plain number and save again"
        )
    if unit_s > 1e-6 and exact_us > 10**17:
        raise ValueError("is too large for its unit; name the column time_ms, time_us or time_ns")
    return _split(exact_us)


def from_clock(cell: str) -> Time | None:
    """A time of day, or minutes and seconds with a fraction, as sound editors write them."""
    if not (found := _CLOCK_ALONE.fullmatch(tidy(cell))):
        return None
    hours, minutes, seconds = found[1], found[2], found[3].replace(",", ".")
    if hours is None and "." not in seconds:
        hours, minutes, seconds = minutes, seconds, "0"
    hour = int(hours or 0) % 12 + 12 * (found[4] in "Pp") if found[4] else int(hours or 0)
    if (hours and int(minutes) > 59) or float(seconds) >= 61:
        raise ValueError("is not a clock time; write it like 12:00:00.250")
    return _split((3600 * hour + 60 * int(minutes) + Decimal(seconds)).scaleb(6))


def orders_that_fit(cell: str) -> tuple[str, ...]:
    """Of "dmy" and "mdy", those under which the cell is a date; none if the order is no matter."""
    found = _YEAR_LAST.match(tidy(cell))
    if not found or int(found[1]) == int(found[3]):
        return ()
    if found[2] == "." and int(found[3]) <= 12:  # nobody puts the month first between dots
        return ("dmy",)
    return tuple(
        order for order, month in (("dmy", found[3]), ("mdy", found[1])) if int(month) <= 12
    )


def from_date(cell: str, order: str) -> Time:
    """With any clock time; or that alone, from the midnight that began 1970."""
    if clock := from_clock(cell):
        return clock
    cell = " ".join(tidy(cell).split())
    if re.fullmatch(r"[\d.,]+", cell) and not (
        _YEAR_LAST.fullmatch(cell) or _YEAR_FIRST.fullmatch(cell)
    ):
        raise ValueError("is a number, not a date; name the column time_s if it is in seconds")
    try:
        stamp = datetime.fromisoformat(cell)
    except ValueError:
        stamp = _spelt_date(cell, order)
    rest = re.search(r":\d\d[.,]\d{6}(\d+)", cell)
    since = stamp.replace(tzinfo=stamp.tzinfo or UTC) - _EPOCH
    return since // timedelta(microseconds=1), 1e-6 * float(f"0.{rest[1]}") if rest else 0.0


def names_offset(cell: str) -> bool:
    """Whether a date or a clock time says how it stands to UTC."""
    return bool(_OFFSET_AT_END.search(tidy(cell)))


def _spelt_date(cell: str, order: str) -> datetime:
    clock = _CLOCK.search(cell)
    year, month, day = _day(cell[: clock.start()].lower() if clock else cell.lower(), order)
    try:
        stamp = datetime(year + (0 if year > 99 else 2000 if year < 69 else 1900), month, day)
        if not clock:
            return stamp
        hour = int(clock["hour"])
        if clock["half"]:
            hour = hour % 12 + (12 if clock["half"][0] in "Pp" else 0) if hour <= 12 else -1
        stamp = stamp.replace(
            hour=hour, minute=int(clock["minute"]), second=int(clock["second"] or 0)
        )
        stamp += timedelta(microseconds=int((clock["fraction"] or "").ljust(6, "0")[:6]))
        zone = timedelta(hours=int(clock["zone_h"] or 0), minutes=int(clock["zone_m"] or 0))
        return stamp + zone if clock["sign"] == "-" else stamp - zone
    except (ValueError, OverflowError):
        raise ValueError(_NO_DATE) from None


def _day(text: str, order: str) -> tuple[int, int, int]:
    if found := _YEAR_FIRST.fullmatch(text):
        return int(found[1]), int(found[2]), int(found[3])
    if found := _YEAR_LAST.fullmatch(text):
        day, month = (found[1], found[3]) if order == "dmy" else (found[3], found[1])
        return int(found[4]), int(month), int(day)
    if found := _WORDED.fullmatch(text):
        month_number = _MONTHS.get((found["month"] or found["month_first"])[:3], 0)
        return int(found["year"]), month_number, int(found["day"] or found["day_second"])
    raise ValueError(_NO_DATE)
