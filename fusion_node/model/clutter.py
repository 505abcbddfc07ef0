"""The density of false echoes, learnt for each link by pointing, path and rate.

Echoes that no track explains are counted in nested cells, with forgetting. Each cell's density is
the posterior mean of a Poisson rate whose prior is the density of the cell round it, worth one echo;
the outermost prior is the config's. So even clutter is known from wide cells, and a mast from fine.
"""

import math

from fusion_node.numerics.arrays import Record, Records, record_type
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import vector_at

# Each level's width in path, in the link's sigmas; and in rate: all, coarse, or fine.
_ALL, _COARSE, _FINE = range(3)
_PATH_SIGMAS = (4096.0, 512.0, 512.0, 64.0, 8.0, 3.0)
_RATES = (_ALL, _ALL, _COARSE, _COARSE, _COARSE, _FINE)
_COARSE_CELLS, _FINE_SIGMAS = 16.0, 4.0
_CELLS, _SECTORS, _LINKS = 1 << 18, 512, 256
# A sky that has been clear is no proof against the next stray echo.
_LEAST_SHARE = 0.01
# The config's density may be wrong by decades, so it is worth only this many echoes.
_CONFIG_ECHOES = 0.1
_POINT_GAIN = 4.0  # the density of a point's echoes at their peak, over their mean in a finest cell

CLUTTER = record_type(
    "density",  # the config's, for each metre of path
    "rate_span",  # over which the rates of false echoes are spread at first
    "memory",  # in seconds
    # What one echo or one scan counts for. It grows with time, so that the past need not be aged.
    *("weight", "weighed_at"),
    scans=(_LINKS, _SECTORS + 1),  # the last column is for all pointings
    cells=(record_type("count", whole=("key",)), _CELLS),
)


@kernel
def begin_scan(clutter: Record, sensors: Records, scan: Record) -> None:
    """Note its time, and where its links point. A review keeps the pointings of its parts."""
    beam, age = scan.beam, abs(scan.time - clutter.weighed_at) / clutter.memory
    if age > 60.0:
        for cell in clutter.cells:
            cell.count *= math.exp(-age)
        for row in range(_LINKS):
            for column in range(_SECTORS + 1):
                clutter.scans[row, column] *= math.exp(-age)
        clutter.weighed_at = scan.time
    clutter.weight, sector = math.exp((scan.time - clutter.weighed_at) / clutter.memory), 0
    if beam.tan_azimuth > 0.0:
        east, north, up = vector_at(beam.axes[0], 0)
        around = math.atan2(east, north) / max(2.0 * math.atan(beam.tan_azimuth), math.tau / 360.0)
        above = math.asin(up) / max(2.0 * math.atan(beam.tan_elevation), math.tau / 360.0)
        sector = (math.floor(around + 0.25) + 181 * math.floor(above + 0.25)) % _SECTORS
    for link in scan.links[: 0 if scan.is_review else scan.link_count]:
        sensors[link.sensor].sector = sector


@inlined
def _cell_of(
    clutter: Record, sensors: Records, sensor: int, echo: Record, level: int
) -> tuple[int, float]:
    """A cell's key; and its size, as metres of path times its share of all rates."""
    width, rates, rate_cell, share = (
        _PATH_SIGMAS[level] * sensors[sensor].sigma,
        _RATES[level],
        0,
        1.0,
    )
    if rates != _ALL and not math.isnan(echo.rate):
        share = _FINE_SIGMAS * sensors[sensor].rate_sigma / clutter.rate_span
        share = min(share if rates == _FINE else max(share, 1.0 / _COARSE_CELLS), 1.0)
        rate_cell = math.floor(echo.rate / (share * clutter.rate_span) + 0.5)
    key = (sensor * (_SECTORS + 1) + (sensors[sensor].sector if level else _SECTORS)) * 8 + level
    key = (key * 1000003 + math.floor(echo.path / width)) * 998244353 + rate_cell
    key *= 6364136223846793005
    return key ^ (key >> 32), min(width, max(sensors[sensor].longest, abs(echo.path))) * share


@inlined
def _is_level(echo: Record, level: int) -> bool:
    """An echo with no rate has no use for the levels that only narrow the rates."""
    is_narrower = level == 0 or _PATH_SIGMAS[level] < _PATH_SIGMAS[level - 1]
    return is_narrower or not math.isnan(echo.rate)


@kernel
def log_density(clutter: Record, sensors: Records, sensor: int, echo: Record) -> float:
    """For each metre of path, and each metre a second of rate if the echo has one."""
    density = clutter.density
    for level in range(len(_PATH_SIGMAS)):
        scans = clutter.scans[sensor % _LINKS, sensors[sensor].sector if level else _SECTORS]
        if scans > 0.0 and _is_level(echo, level):
            key, size = _cell_of(clutter, sensors, sensor, echo, level)
            cell = clutter.cells[key % _CELLS]
            count = cell.count if cell.key == key else 0.0
            worth = clutter.weight * (1.0 if level else _CONFIG_ECHOES)
            density = (count + worth) / (scans * size + worth / density)
    density = max(density, _LEAST_SHARE * clutter.density)
    return math.log(density if math.isnan(echo.rate) else density / clutter.rate_span)


@kernel
def learn(clutter: Record, sensors: Records, scan: Record) -> None:
    """Count each echo of a scan as far as it is unclaimed. Of two cells with one place in the
    table, each wears the other down, and the fuller stays."""
    for link in scan.links[: scan.link_count]:
        clutter.scans[link.sensor % _LINKS, sensors[link.sensor].sector] += clutter.weight
        clutter.scans[link.sensor % _LINKS, _SECTORS] += clutter.weight
        for echo in scan.echoes[link.first : link.first_group]:
            sensors[link.sensor].longest = max(sensors[link.sensor].longest, echo.path)
            # Two masts' echoes fit a ghost that moves along both paths. It must not hide them.
            is_still = abs(echo.rate) < 3.0 * echo.rate_sigma
            free = 1.0 - echo.claimed + _POINT_GAIN * echo.passed * is_still
            weight = clutter.weight * free
            for level in range(len(_PATH_SIGMAS) if free > 0.01 else 0):
                if _is_level(echo, level):
                    key = _cell_of(clutter, sensors, link.sensor, echo, level)[0]
                    cell = clutter.cells[key % _CELLS]
                    cell.count += weight if cell.key == key else -weight
                    if cell.count < 0.0:
                        cell.key, cell.count = key, weight
