"""What a radar's records say, in metres, seconds and degrees."""

from typing import NamedTuple

from fusion_node.bridges.asterix_in.layouts import Items

Source = tuple[int, int]  # a SAC and a SIC

NAUTICAL_MILE_M, _HEIGHT_STEP_M = 1852.0, 25 * 0.3048
DAY_S, CAT001_WRAP_S = 86_400.0, 512.0
_NORTH, _SECTOR = 1, 2
_LOWEST_M = -1500 * 0.3048  # a transponder states no less


class Plot(NamedTuple):
    source: Source
    time_s: float | None  # modulo `wrap_s`
    wrap_s: float
    range_m: float = 0.0
    azimuth_deg: float = 0.0
    address: str | None = None
    height_m: float | None = None  # above sea level, or a pressure altitude
    speed_mps: float | None = None  # by Doppler, away from the radar
    has_garbled_altitude: bool = False
    fault: str | None = None  # why it is no measurement of a target


class Mark(NamedTuple):
    """A service message. One of north or of a sector says where the antenna points."""

    source: Source
    time_s: float | None
    wrap_s: float
    azimuth_deg: float | None
    is_north: bool
    period_s: float | None
    site: tuple[float, float, float] | None  # latitude, longitude, and height above the ellipsoid


def _signed(data: bytes, bits: int) -> int:
    """The last so many bits, in two's complement."""
    half = 1 << bits - 1
    return (int.from_bytes(data) + half) % (2 * half) - half


def _seconds(item: bytes | None) -> float | None:
    seconds = int.from_bytes(item or b"") / 128
    return seconds if item and seconds <= DAY_S + 1 else None  # a day may have a leap second


def _fault_of(category: int, items: Items) -> str | None:
    first, second = (items.get("020", b"\xff" if category == 48 else b"") + b"\0\0")[:2]
    if "020" in items:
        is_simulated, is_detected = (
            (first & 0x10, first & 0xE0) if category == 48 else (first & 0x40, first & 0x30)
        )
        if (
            is_simulated or first & 0x02 or second & 0x80
        ):  # or a fixed transponder, or a test target
            return "test_plots"
        if not is_detected:
            return "extrapolated"
    return None if int.from_bytes(items.get("040", b"")[:2]) else "no_position"


def _speed_mps(category: int, item: bytes | None) -> float | None:
    if not item:
        return None
    if category == 1:
        return _signed(item, 8) * NAUTICAL_MILE_M / 256
    if item[0] & 0x81 == 0x80:
        return (
            None if item[1] & 0x80 else float(_signed(item[1:3], 10))
        )  # that bit says it is in doubt
    return None


def plot_of(category: int, items: Items) -> Plot:
    """Of a record of CAT048 or CAT001."""
    source, is_old = (items["010"][0], items["010"][1]), category == 1
    when = (
        (_seconds(items.get("141")), CAT001_WRAP_S)
        if is_old
        else (_seconds(items.get("140")), DAY_S)
    )
    if fault := _fault_of(category, items):
        return Plot(source, *when, fault=fault)
    height_m, is_garbled = None, False
    if level := items.get("090"):
        height_m = _signed(level, 14) * _HEIGHT_STEP_M
        if is_garbled := bool(level[0] & 0xC0) or height_m < _LOWEST_M:
            height_m = None
    if height_m is None and (measured := items.get("110")):
        height_m = _signed(measured, 14) * _HEIGHT_STEP_M
    address = int.from_bytes(items.get("220", b""))
    return Plot(
        source,
        *when,
        int.from_bytes(items["040"][:2]) * NAUTICAL_MILE_M / (128 if is_old else 256),
        int.from_bytes(items["040"][2:]) * 360 / 2**16,
        f"{address:06x}" if address else None,
        height_m,
        _speed_mps(category, items.get("120")),
        is_garbled,
    )


def mark_of(items: Items) -> Mark:
    """Of a record of CAT034 or CAT002."""
    kind, site = items.get("000", b"\0")[0], None
    azimuth_deg = 0.0 if kind == _NORTH else None
    if kind == _SECTOR and "020" in items:
        azimuth_deg = items["020"][0] * 360 / 256
    if place := items.get("120"):
        latitude, longitude = (_signed(part, 24) * 180 / 2**23 for part in (place[2:5], place[5:]))
        site = (latitude, longitude, float(_signed(place[:2], 16))) if abs(latitude) <= 90 else None
    source, period_s = (items["010"][0], items["010"][1]), _seconds(items.get("041")) or None
    return Mark(
        source, _seconds(items.get("030")), DAY_S, azimuth_deg, kind == _NORTH, period_s, site
    )
