"""Compact position reporting: an even and an odd ADS-B frame together give a place on the Earth."""

import math

STEPS = 1 << 17
_ZONE_EDGE = 1 - math.cos(math.pi / 30)

Code = tuple[int, int]  # of the latitude and the longitude


def longitude_zones(latitude_deg: float) -> int:
    if abs(latitude_deg) >= 87:
        return 1 + (abs(latitude_deg) == 87)
    return min(
        int(math.tau / math.acos(1 - _ZONE_EDGE / math.cos(math.radians(latitude_deg)) ** 2)), 59
    )


def decode_pair(even: Code, odd: Code, is_odd: bool) -> tuple[float, float] | None:
    """The latitude and longitude of the odd frame or of the even one; None if they straddle a zone."""
    zone = math.floor((59 * even[0] - 60 * odd[0]) / STEPS + 0.5)
    latitudes = [
        (360 / count * (zone % count + code[0] / STEPS) + 90) % 360 - 90
        for count, code in ((60, even), (59, odd))
    ]
    zones = longitude_zones(latitudes[0])
    if max(latitudes) > 90 or zones != longitude_zones(latitudes[1]):
        return None
    zone = math.floor((even[1] * (zones - 1) - odd[1] * zones) / STEPS + 0.5)
    count = max(zones - is_odd, 1)
    longitude = 360 / count * (zone % count + (even, odd)[is_odd][1] / STEPS)
    return latitudes[is_odd], (longitude + 180) % 360 - 180
