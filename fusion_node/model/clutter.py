"""The density of false echoes, learnt for each link by pointing, path, rate and azimuth.

Echoes that no track explains are counted in nested cells, with forgetting. Each cell's density is
the posterior mean of a Poisson rate whose prior is the density of the cell round it, worth one echo;
the outermost prior is the config's. So even clutter is known from wide cells, and a mast from fine.
"""

import math
from typing import Annotated

from fusion_node.model.links import NAMELESS
from fusion_node.model.records import (
    NAME_ODDS,
    Echo,
    LoadedScan,
    ScanBeam,
    ScanLink,
    SensorModel,
    echoes_of,
    links_of,
)
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.angles import wrapped
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH, QUANTITIES, RATE

# Each level's width in path and in azimuth, in the link's sigmas; and in rate: all, coarse, or fine.
_ALL, _COARSE, _FINE = range(3)
_PATH_SIGMAS = (4096.0, 512.0, 512.0, 64.0, 8.0, 3.0)
_RATES = (_ALL, _ALL, _COARSE, _COARSE, _COARSE, _FINE)
LEVELS, _COARSE_LEVELS = len(_PATH_SIGMAS), 4
_COARSE_CELLS, _FINE_SIGMAS = 16.0, 4.0
_CELLS, SECTORS, LINKS = 1 << 18, 512, 256
# A sky that has been clear is no proof against the next stray echo.
_LEAST_SHARE = 0.01
# A direction finder is at first taken to give so many false bearings in a look.
_FALSE_BEARINGS = 1.0
# False echoes that state a height are spread over this many of its sigmas.
_HEIGHT_SIGMAS = 100.0
# The config's density may be wrong by decades, so it is worth only this many echoes.
_CONFIG_ECHOES = 0.1
# Within so many sigmas of an echo, more echoes than this are taken for clutter.
_CROWD_SIGMAS, _MOST_OF_TARGETS = 100.0, 3
# The weights are scaled back to one before they have grown by e to this power.
_MOST_MEMORIES = 60.0


class Cell(Record):
    count: float
    key: int


class PastEcho(Record):
    """What the map needs of an echo, to count it after its scan has gone."""

    values: Annotated[Floats, QUANTITIES]
    sector: int
    has_sidelobes: bool


class ClutterMap(Record):
    density: float  # the config's, for each metre of path
    rate_span: float  # over which the rates of false echoes are spread at first
    memory: float  # in seconds
    # What one echo or one scan counts for. It grows with time, so that the past need not be aged.
    weight: float
    weighed_at: float  # the time at which that weight holds
    scans: Annotated[Floats, LINKS, SECTORS + 1]  # the last column is for all pointings
    # Each sector's first and last azimuth in degrees, to draw it.
    pointings: Annotated[Floats, LINKS, SECTORS, 2]
    cells: Annotated[Records[Cell], _CELLS]


@kernel
def _age(clutter: ClutterMap, time: float) -> None:
    """Raise the weight of what is counted from now on. It never falls, whatever the clocks do."""
    memories = max(time - clutter.weighed_at, 0.0) / clutter.memory
    clutter.weight = (clutter.weight or 1.0) * math.exp(min(memories, _MOST_MEMORIES))
    clutter.weighed_at = max(time, clutter.weighed_at)
    if clutter.weight >= math.exp(_MOST_MEMORIES):
        for cell in clutter.cells:
            cell.count /= clutter.weight
        for row in range(LINKS):
            for column in range(SECTORS + 1):
                clutter.scans[row, column] /= clutter.weight
        clutter.weight = 1.0


@kernel
def _sector_angles(beam: ScanBeam) -> tuple[float, int, int]:
    """The width of a sector in radians, and the numbers of the beam's own in azimuth and in elevation."""
    east, north, up = vector_at(beam.axes[0], 0)
    width = max(2.0 * (beam.soft_azimuth or math.atan(beam.tan_azimuth)), math.tau / 360.0)
    height = max(2.0 * (beam.soft_elevation or math.atan(beam.tan_elevation)), math.tau / 360.0)
    around = math.floor(math.atan2(east, north) / width + 0.25)
    return width, around, math.floor(math.asin(up) / height + 0.25)


@kernel
def sector_in_map(beam: ScanBeam) -> int:
    if beam.tan_azimuth == 0.0:
        return 0
    _, around, above = _sector_angles(beam)
    return (around + 181 * above) % SECTORS


@kernel
def begin_scan(clutter: ClutterMap, sensors: Records[SensorModel], scan: LoadedScan) -> None:
    """Note its time, and where its links point. A review keeps the pointings of its parts."""
    sector = sector_in_map(scan.beam)
    _age(clutter, scan.time)
    if scan.beam.tan_azimuth > 0.0:
        width, around, _ = _sector_angles(scan.beam)
        edges = clutter.pointings[sensors[scan.links[0].sensor].slot % LINKS, sector]
        edges[0] = math.degrees(width) * (around - 0.5)
        edges[1] = edges[0] + math.degrees(width)
    if not scan.is_review:
        for link in links_of(scan):
            sensors[link.sensor].sector = sector


@inlined
def rate_span_of(clutter: ClutterMap, sensor: SensorModel) -> float:
    return min(clutter.rate_span, sensor.rate_period or math.inf)


@inlined
def _azimuth_cells(sensor: SensorModel, values: Floats, level: int) -> int:
    """How many cells make a turn, at a level."""
    if math.isnan(values[AZIMUTH]):
        return 1
    return max(int(math.tau / (_PATH_SIGMAS[level] * sensor.azimuth_sigma)), 1)


@inlined
def _cell_of(
    clutter: ClutterMap, sensor: SensorModel, sector: int, values: Floats, level: int
) -> tuple[int, float]:
    """A cell's key; and its size, as metres of path times its share of all rates and azimuths."""
    path, rate = values[PATH], values[RATE]
    width, rates, rate_cell, share = _PATH_SIGMAS[level] * sensor.sigma, _RATES[level], 0, 1.0
    if rates != _ALL and not math.isnan(rate):
        span = rate_span_of(clutter, sensor)
        share = _FINE_SIGMAS * sensor.rate_sigma / span
        share = min(share if rates == _FINE else max(share, 1.0 / _COARSE_CELLS), 1.0)
        rate_cell = math.floor(rate / (share * span) + 0.5)
    length, path_cell = _FALSE_BEARINGS / clutter.density, 0
    if not math.isnan(path):
        length, path_cell = (
            min(width, max(sensor.longest_path, abs(path))),
            math.floor(path / width),
        )
    key = (sensor.slot * (SECTORS + 1) + sector) * 8 + level
    key = (key * 1000003 + path_cell) * 998244353 + rate_cell
    cells = _azimuth_cells(sensor, values, level)
    if cells > 1:
        key = key * 1000033 + math.floor(cells * (values[AZIMUTH] / math.tau + 0.5))
    key *= 6364136223846793005
    return key ^ (key >> 32), length * share / cells


@inlined
def _has_level(values: Floats, level: int) -> bool:
    """An echo with no rate has no use for the levels that only narrow the rates."""
    is_narrower = level == 0 or _PATH_SIGMAS[level] < _PATH_SIGMAS[level - 1]
    return is_narrower or not math.isnan(values[RATE])


@kernel
def density_in(
    clutter: ClutterMap, sensor: SensorModel, sector: int, values: Floats, levels: int
) -> float:
    """For each metre of path, by the widest so many levels."""
    density = clutter.density
    for level in range(levels):
        own = sector if level else SECTORS
        scans = clutter.scans[sensor.slot % LINKS, own]
        if scans > 0.0 and _has_level(values, level):
            key, size = _cell_of(clutter, sensor, own, values, level)
            cell = clutter.cells[key % _CELLS]
            count = cell.count if cell.key == key else 0.0
            worth = clutter.weight * (1.0 if level else _CONFIG_ECHOES)
            density = (count + worth) / (scans * size + worth / density)
    return density


@kernel
def log_excess(clutter: ClutterMap, sensor: SensorModel, sector: int, values: Floats) -> float:
    """How much denser than the config's the clutter is at an echo, as a log; or zero."""
    if not clutter.weight:
        return 0.0
    return max(math.log(density_in(clutter, sensor, sector, values, LEVELS) / clutter.density), 0.0)


@kernel
def _crowding(clutter: ClutterMap, sensor: SensorModel, echoes: Records[Echo], echo: Echo) -> float:
    """The density that an echo's own report shows, for clutter that has not yet been learnt."""
    path, rate = echo.values[PATH], echo.values[RATE]
    reach, share, count = _CROWD_SIGMAS * sensor.sigma, 1.0 if math.isnan(rate) else 0.25, 0
    azimuth, aside = echo.values[AZIMUTH], min(_CROWD_SIGMAS * sensor.azimuth_sigma, math.pi)
    for other in echoes:
        is_apart = abs(other.values[RATE] - rate) > 0.5 * share * rate_span_of(clutter, sensor)
        is_apart |= abs(wrapped(other.values[AZIMUTH] - azimuth, math.tau)) > aside
        if abs(other.values[PATH] - path) < reach and not is_apart:
            count += 1
    share *= 1.0 if math.isnan(azimuth) else aside / math.pi
    return max(count - _MOST_OF_TARGETS, 0) / (2.0 * reach * share)


@kernel
def _span_of_details(clutter: ClutterMap, echo: Echo) -> float:
    """The volume over which false echoes are spread, in an echo's angles, height and name."""
    span = 1.0 if math.isnan(echo.values[AZIMUTH]) else math.tau
    if echo.emitter != NAMELESS:
        span *= NAME_ODDS
    if math.isnan(echo.values[PATH]):
        span *= clutter.density / _FALSE_BEARINGS
    if not math.isnan(echo.values[ELEVATION]):
        span *= 0.5 * math.pi
    if not math.isnan(echo.values[HEIGHT]):
        span *= _HEIGHT_SIGMAS * echo.sigmas[HEIGHT]
    return span


@kernel
def _density_of_path(
    clutter: ClutterMap, sensor: SensorModel, scan: LoadedScan, link: ScanLink, echo: Echo
) -> float:
    """For each metre of path, as if all rates and azimuths were as cluttered as the echo's own."""
    echoes = echoes_of(scan, link)
    density = density_in(clutter, sensor, sensor.sector, echo.values, LEVELS)
    if clutter.weight and len(echoes) > _MOST_OF_TARGETS:
        crowding = _crowding(clutter, sensor, echoes, echo)
        density, echo.is_crowded = max(density, crowding), crowding > 0.0
    if scan.beam.soft_azimuth:  # what comes through the sidelobes is there at every pointing
        density = max(density, density_in(clutter, sensor, SECTORS, echo.values, LEVELS))
    return max(density, _LEAST_SHARE * clutter.density)


@kernel
def set_log_density(
    clutter: ClutterMap, sensor: SensorModel, scan: LoadedScan, link: ScanLink, echo: Echo
) -> None:
    """For each unit of each quantity that the echo has."""
    echo.path_density = _density_of_path(clutter, sensor, scan, link, echo)
    span = 1.0 if math.isnan(echo.values[RATE]) else rate_span_of(clutter, sensor)
    if scan.has_details and link.quantity != HEIGHT:
        span *= _span_of_details(clutter, echo)
    echo.log_clutter = math.log(echo.path_density / span)


@kernel
def _count(
    clutter: ClutterMap, sensor: SensorModel, sector: int, values: Floats, level: int, weight: float
) -> None:
    """Of two cells with one place in the table, each wears the other down, and the fuller stays."""
    key = _cell_of(clutter, sensor, sector, values, level)[0]
    cell = clutter.cells[key % _CELLS]
    if cell.key == key:
        cell.count = max(cell.count + weight, 0.0)
    elif weight > 0.0:
        cell.count -= weight
        if cell.count < 0.0:
            cell.key, cell.count = key, weight


@kernel
def count_looks(clutter: ClutterMap, sensor: SensorModel, looks: float) -> None:
    clutter.scans[sensor.slot % LINKS, sensor.sector] += clutter.weight * looks
    clutter.scans[sensor.slot % LINKS, SECTORS] += clutter.weight * looks


@kernel
def count_echo(
    clutter: ClutterMap, sensor: SensorModel, echo: PastEcho, coarse: float, fine: float
) -> None:
    """Add `fine` to the cells that are as small as one target's echoes, and `coarse` to the rest."""
    for level in range(LEVELS):
        weight = coarse if level < _COARSE_LEVELS else fine
        if weight == 0.0 or not _has_level(echo.values, level):
            continue
        if level > 0:
            _count(clutter, sensor, echo.sector, echo.values, level, weight)
        if level == 0 or echo.has_sidelobes:
            _count(clutter, sensor, SECTORS, echo.values, level, weight)
