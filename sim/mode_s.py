"""Write the Mode S frames that a transponder sends, and wrap them as a Beast receiver does."""

import math

from fusion_node.bridges.beast.cpr import STEPS, longitude_zones
from fusion_node.wire.messages import Geodetic

_GENERATOR = 0x1FFF409
_GOOD_POSITION = 11  # the type code of one that is known to 93 m


def _with_parity(data: int, size: int, overlay: int = 0) -> bytes:
    rest = data << 24
    while (excess := rest.bit_length() - 25) >= 0:
        rest ^= _GENERATOR << excess
    return (data << 24 | rest ^ overlay).to_bytes(size)


def _altitude_steps(height_m: float) -> int:
    return min(max(round((height_m / 0.3048 + 1000) / 25), 0), 2047)


def all_call_reply(address: int) -> bytes:
    """DF11."""
    return _with_parity(0x5D << 24 | address, 7)


def altitude_reply(address: int, height_m: float) -> bytes:
    """DF4, whose address is overlaid on its parity."""
    n = _altitude_steps(height_m)
    return _with_parity(4 << 27 | (n & 0x7E0) << 2 | (n & 0x10) << 1 | 0x10 | n & 0xF, 7, address)


def airborne_position(
    address: int, at: Geodetic, is_odd: bool, control: int | None = None
) -> bytes:
    """DF17, in compact position reporting; or DF18, with this control field."""
    zone_deg = 360 / (60 - is_odd)
    steps = round(STEPS * at.latitude_deg / zone_deg)
    width_deg = 360 / max(longitude_zones(steps * zone_deg / STEPS) - is_odd, 1)
    east = math.floor(STEPS * at.longitude_deg / width_deg + 0.5) % STEPS
    n = _altitude_steps(at.height_m)
    altitude = (n & 0x7F0) << 1 | 0x10 | n & 0xF
    message = _GOOD_POSITION << 51 | altitude << 36 | is_odd << 34 | steps % STEPS << 17 | east
    first_byte = 0x8D if control is None else 18 << 3 | control
    return _with_parity(first_byte << 80 | address << 56 | message, 14)


def beast_frame(ticks: int, frame: bytes) -> bytes:
    body = (ticks % 2**48).to_bytes(6) + b"\x80" + frame
    return (b"\x1a2" if len(frame) == 7 else b"\x1a3") + body.replace(b"\x1a", b"\x1a\x1a")
