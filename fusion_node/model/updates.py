"""What a track has taken, kept so that its path can be estimated again from all of it."""

import math
from typing import Annotated

from fusion_node.model.records import MISS, LoadedScan, ScanBeam, ScanLink, SensorModel
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import put_vector, vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import copy_into
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.quantities import AZIMUTH, PATH, QUANTITIES, RATE
from fusion_node.solver.model.scene import place


class Update(Record):
    """One track's update by one scan. Its echoes are kept apart, in the same order."""

    serial: int
    parent: int  # if not zero, this only says that the track has branched off that one
    time: float
    count: int  # of its echoes
    leaves_arcs: bool  # whether it may have left the height open
    revisit: float  # since the track was last heard, if the beam stood for an azimuth; else zero
    beam: ScanBeam
    # As the tracker had them afterwards.
    position: Annotated[Floats, 3]
    velocity: Annotated[Floats, 3]
    position_sigma: float


class TakenEcho(Record):
    serial: int  # of its track
    sensor: int
    lag: float  # from its update's time to its own
    values: Annotated[Floats, QUANTITIES]
    sigmas: Annotated[Floats, QUANTITIES]
    site: Annotated[Floats, 3]
    transmitter: Annotated[Floats, 3]
    site_velocity: Annotated[Floats, 3]
    transmitter_velocity: Annotated[Floats, 3]


@kernel
def write_echoes(
    scan: LoadedScan, picks: Integers, update: Update, taken: Records[TakenEcho]
) -> None:
    """Copy the picked echoes out of a scan, and count them in the update."""
    update.count = 0
    for k in range(scan.link_count):
        if picks[k] == MISS:
            continue
        link, echo, own = scan.links[k], scan.echoes[picks[k]], taken[update.count]
        update.count += 1
        own.serial, own.sensor = update.serial, link.sensor
        own.lag = scan.time - update.time + link.report_lag + echo.lag
        for quantity in range(QUANTITIES):
            own.values[quantity] = echo.values[quantity]
            own.sigmas[quantity] = echo.sigmas[quantity]
        put_vector(own.site, 0, place(link))
        put_vector(own.transmitter, 0, transmitter_of(link))
        put_vector(own.site_velocity, 0, vector_at(link.site_velocity, 0))
        put_vector(own.transmitter_velocity, 0, vector_at(link.transmitter_velocity, 0))


@kernel
def _load_link(link: ScanLink, sensor: SensorModel, own: TakenEcho) -> None:
    link.sensor, link.lag = own.sensor, own.lag
    link.x, link.y, link.z = vector_at(own.site, 0)
    link.transmitter_x, link.transmitter_y, link.transmitter_z = vector_at(own.transmitter, 0)
    put_vector(link.site_velocity, 0, vector_at(own.site_velocity, 0))
    put_vector(link.transmitter_velocity, 0, vector_at(own.transmitter_velocity, 0))
    link.legs, link.quantity = sensor.legs, sensor.quantity
    link.shares_offset = sensor.shares_offset
    link.measured = 0.0 if link.quantity == PATH else math.nan
    link.periods[RATE], link.periods[AZIMUTH] = sensor.rate_period, math.tau


@kernel
def load_update(
    scan: LoadedScan, sensors: Records[SensorModel], update: Update, taken: Records[TakenEcho]
) -> None:
    """Make a scan of an update's echoes, in which the link k has the echo k alone."""
    scan.time, scan.link_count, scan.has_details = update.time, update.count, True
    copy_into(scan.beam, update.beam)
    for k in range(update.count):
        link, echo, own = scan.links[k], scan.echoes[k], taken[k]
        _load_link(link, sensors[own.sensor], own)
        link.first, link.first_group, link.end = k, k + 1, k + 1
        for quantity in range(QUANTITIES):
            echo.values[quantity] = own.values[quantity]
            echo.sigmas[quantity] = own.sigmas[quantity]
            link.measures[quantity] = 0 if math.isnan(own.values[quantity]) else 1
