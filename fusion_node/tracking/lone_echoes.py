"""Whether an echo that only its radar's transmitter has heard follows on from earlier ones.

Nearly all such echoes are false, and a tentative track for each would cost more than all the rest of the
tracker's work. So one starts a track only if the two looks before have led up to it.
"""

import math
from typing import Annotated

from fusion_node.model.records import Echo, LoadedScan, ScanLink
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import moved, norm, put_vector, vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.quantities import PATH, RATE

_REMEMBERED, _RADARS, _POINTINGS = 1024, 8, 360
# An echo of the look before is at most this many times as old as the last look of this pointing.
_OLDEST_REVISITS = 1.5
_GATE_SIGMAS, _LOOKS = 4.0, 3


class _LoneEcho(Record):
    sensor: int
    time: float
    path: float
    rate: float
    pointing: Annotated[Floats, 3]
    looks: int  # in a row that lead up to it, with its own


class LoneEchoes(Record):
    count: int  # of all so far; the latest are kept in a ring
    revisit: float  # the time since the scan in hand's pointing was last looked at
    looked_at: Annotated[Floats, _RADARS, _POINTINGS]
    echoes: Annotated[Records[_LoneEcho], _REMEMBERED]


@kernel
def note_look(memory: LoneEchoes, scan: LoadedScan) -> None:
    east, north, _ = vector_at(scan.beam.axes[0], 0)
    times = memory.looked_at[scan.links[0].sensor % _RADARS]
    k = math.floor(_POINTINGS * math.atan2(east, north) / math.tau + 0.25) % _POINTINGS
    memory.revisit, times[k] = scan.time - times[k], scan.time


@kernel
def _is_within_reach(
    earlier: _LoneEcho, scan: LoadedScan, echo: Echo, speed: float, acceleration: float
) -> bool:
    dt, path = scan.time - earlier.time, echo.values[PATH]
    gap, reach = path - earlier.path, 2.0 * speed * dt
    if not math.isnan(earlier.rate + echo.values[RATE]):
        gap -= 0.5 * (earlier.rate + echo.values[RATE]) * dt
        reach = (_GATE_SIGMAS * echo.sigmas[RATE] + 0.5 * acceleration * dt) * dt
    turn = norm(moved(vector_at(scan.beam.axes[0], 0), -1.0, vector_at(earlier.pointing, 0)))
    is_near = abs(gap) < reach + _GATE_SIGMAS * echo.sigmas[PATH]
    return bool(is_near and turn < 2.0 * (speed * dt / path + scan.beam.tan_azimuth) + 1e-9)


@kernel
def follows_on(
    memory: LoneEchoes,
    scan: LoadedScan,
    link: ScanLink,
    echo: Echo,
    speed: float,
    acceleration: float,
) -> bool:
    """After `note_look`. It also remembers the echo."""
    looks = 1
    for n in range(memory.count - 1, max(memory.count - _REMEMBERED, 0) - 1, -1):
        earlier = memory.echoes[n % _REMEMBERED]
        age = scan.time - earlier.time
        if looks >= _LOOKS or not 0.0 <= age <= _OLDEST_REVISITS * memory.revisit:
            break
        is_before = earlier.sensor == link.sensor and age > 0.5 * memory.revisit
        if is_before and _is_within_reach(earlier, scan, echo, speed, acceleration):
            looks = max(looks, earlier.looks + 1)
    own = memory.echoes[memory.count % _REMEMBERED]
    own.sensor, own.time, own.path = link.sensor, scan.time, echo.values[PATH]
    own.rate = math.nan if link.periods[RATE] else echo.values[RATE]
    put_vector(own.pointing, 0, vector_at(scan.beam.axes[0], 0))
    own.looks, memory.count = looks, memory.count + 1
    return looks >= _LOOKS
