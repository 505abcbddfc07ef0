"""What a Mode S frame says: whose it is, how high, and whether it can serve as a beacon.

In most replies the address is overlaid on the parity, so a damaged frame decodes as a new aircraft.
An address is therefore believed only after frames whose parity can be checked have given it twice.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import rs1090

from fusion_node.bridges.beast.cpr import STEPS, Code, decode_pair
from fusion_node.config.network import Network
from fusion_node.config.schema import Site
from fusion_node.solver.model.beam import Vector

MOST_AIRCRAFT = 10_000
_FORGET_S, _FRESH_S = 60.0, 10.0
_SAME_FRAME_S, _MOST_DECODED = 1.0, 50_000
_FOOT_M, _HORIZON_M = 0.3048, 600e3
_ALL_CALL, _SQUITTER, _OVERLAID = 11, 17, (0, 4, 5, 16, 20, 21)
# DF18 is the squitter of what is no transponder. Its control field says whether a device sends it
# of itself, with an assigned address or with one of its own choice, or a ground station of another.
_DEVICE, _ASSIGNED, _SELF_CHOSEN, _FROM_THE_GROUND = 18, 0, 1, (2, 3, 4, 5, 6)
_NOT_ASSIGNED = 1 << 24  # keeps such an address apart from the aircraft's that has the same digits
_MILITARY, _FIRST_COMM_D, _ALTITUDE_REPLY = 19, 24, 4
_AIRBORNE = (*range(9, 19), 20, 21, 22)  # type codes of positions
_GOOD_BAROMETRIC, _GOOD_GNSS = (9, 10, 11, 12), (20, 21)  # type codes of NUCp 6 or better
_WIDEST_INTERROGATOR = 127

UNKNOWN, OF_A_BEACON = "unknown_address", "of_a_beacon"
REBROADCAST, OTHER_FORMAT = "rebroadcast", "other_format"


class Reply(NamedTuple):
    signal: str
    address: str
    height_m: float | None
    beacon_m: Vector | None


@dataclass(slots=True)
class _Aircraft:
    checked: int = 0  # frames with a sound parity
    heard_at: float = -math.inf
    height_m: float | None = None
    height_at: float = -math.inf
    beacon_at: float = -math.inf
    above_pressure_m: float | None = None  # its GNSS height less its pressure altitude
    codes: dict[bool, tuple[float, Code]] = field(default_factory=dict)  # by whether it is odd


def _parity_table() -> list[int]:
    table = []
    for byte in range(256):
        rest = byte << 16
        for _ in range(8):
            rest = rest << 1 ^ (0x1FFF409 if rest & 0x800000 else 0)
        table.append(rest)
    return table


_PARITY = _parity_table()


def overlay_of(frame: bytes) -> int:
    """What was added to its parity. rs1090 does not say, for an all-call reply, and this is quicker."""
    rest = 0
    for byte in frame[:-3]:
        rest = (rest << 8 & 0xFFFFFF) ^ _PARITY[rest >> 16 ^ byte]
    return rest ^ int.from_bytes(frame[-3:])


def _contents_of(frame: bytes) -> Any:
    """rs1090 0.7.0 gives nothing for a position above 50,000 ft, but reads that altitude in a reply."""
    if said := rs1090.decode(frame.hex()):
        return said
    message = int.from_bytes(frame[4:11])
    if frame[0] >> 3 not in (_SQUITTER, _DEVICE) or message >> 51 not in _AIRBORNE:
        return {}
    code = message >> 36 & 0xFFF
    # A reply's altitude has one more bit, in its middle, which is clear for feet.
    reply = (_ALTITUDE_REPLY << 27 | (code & 0xFC0) << 1 | code & 0x3F).to_bytes(4) + bytes(3)
    return {
        "tc": message >> 51,
        "altitude": (rs1090.decode(reply.hex()) or {}).get("altitude"),
        "parity": "odd" if message >> 34 & 1 else "even",
        "lat_cpr": message >> 17 & STEPS - 1,
        "lon_cpr": message & STEPS - 1,
    }


class Sky:
    """One for all receivers, so that a frame is decoded once and means the same at each."""

    def __init__(self, network: Network) -> None:
        assert network.frame
        self._frame, self._network = network.frame, network
        self._aircraft: OrderedDict[int, _Aircraft] = OrderedDict()
        self._decoded: dict[bytes, Reply | str] = {}
        self._earlier: dict[bytes, Reply | str] = {}
        self._now = self._turned_at = -math.inf

    def __len__(self) -> int:
        return len(self._aircraft)

    def advance(self, now: float) -> None:
        self._now = now
        if now - self._turned_at > _SAME_FRAME_S or len(self._decoded) > _MOST_DECODED:
            self._earlier, self._decoded, self._turned_at = self._decoded, {}, now

    def read(self, frame: bytes) -> Reply | str:
        """The frame's meaning, or why it is of no use."""
        if (known := self._decoded.get(frame) or self._earlier.get(frame)) is None:
            known = self._decode(frame)
            if known != UNKNOWN:
                self._decoded[frame] = known
        return known

    def _decode(self, frame: bytes) -> Reply | str:
        kind, overlay, now = frame[0] >> 3, overlay_of(frame), self._now
        if (kind >= 16) != (len(frame) == 14):
            return UNKNOWN
        is_squitter, control = kind in (_SQUITTER, _DEVICE) and not overlay, frame[0] & 7
        if is_squitter and kind == _DEVICE and control not in (_ASSIGNED, _SELF_CHOSEN):
            return REBROADCAST if control in _FROM_THE_GROUND else OTHER_FORMAT
        if (kind == _MILITARY and not overlay) or (
            kind >= _FIRST_COMM_D and overlay in self._aircraft
        ):
            return OTHER_FORMAT
        is_checked = is_squitter or (kind == _ALL_CALL and overlay <= _WIDEST_INTERROGATOR)
        address = int.from_bytes(frame[1:4]) if is_checked else overlay
        name = f"{address:06x}"
        if is_squitter and kind == _DEVICE and control == _SELF_CHOSEN:
            address, name = address | _NOT_ASSIGNED, f"~{name}"
        aircraft = self._aircraft.get(address)
        if aircraft and now - aircraft.heard_at > _FORGET_S:
            aircraft = None
        if is_checked and address:
            aircraft = self._aircraft[address] = aircraft or _Aircraft()
            aircraft.checked, aircraft.heard_at = aircraft.checked + 1 + (not overlay), now
            self._aircraft.move_to_end(address)
            if len(self._aircraft) > MOST_AIRCRAFT:
                self._aircraft.popitem(last=False)
        if not (aircraft and aircraft.checked > 2 and (is_checked or kind in _OVERLAID)):
            return UNKNOWN
        is_beacon = (
            now - aircraft.beacon_at < _FRESH_S and not self._network.config.clocks.locate_beacons
        )
        if is_beacon and not is_squitter:
            return OF_A_BEACON
        place_m = self._note(aircraft, _contents_of(frame)) if kind != _ALL_CALL else None
        if is_beacon and not place_m:
            return OF_A_BEACON
        height_m = aircraft.height_m if now - aircraft.height_at < _FRESH_S else None
        return Reply(frame.hex(), name, height_m, place_m)

    def _note(self, aircraft: _Aircraft, said: Any) -> Vector | None:
        """Keep what a frame says. Returns its place, if that is good enough for a beacon."""
        now, code = self._now, said.get("tc")
        if (feet := said.get("geo_minus_baro")) is not None:
            aircraft.above_pressure_m = _FOOT_M * feet
        if (feet := said.get("altitude")) is None:
            return None
        above_m = aircraft.above_pressure_m
        above_m = self._network.config.node.geoid_height_m if above_m is None else above_m
        aircraft.height_m = height_m = _FOOT_M * feet + (
            0.0 if code in (*_GOOD_GNSS, 22) else above_m
        )
        aircraft.height_at = now
        if code not in (*_GOOD_BAROMETRIC, *_GOOD_GNSS):
            return None
        is_odd, codes = said["parity"] == "odd", aircraft.codes
        codes[is_odd] = now, (said["lat_cpr"], said["lon_cpr"])
        if len(codes) < 2 or now - codes[not is_odd][0] > _FRESH_S:
            return None
        if not (at := decode_pair(codes[False][1], codes[True][1], is_odd)):
            return None
        place_m = self._frame.local(Site(*at, height_m))
        if math.dist(place_m, self._network.centre_m) > self._network.reach_m + _HORIZON_M:
            return None
        aircraft.beacon_at = now
        return place_m
