"""What a dwell's echoes lose as a target's, for lying where the tracker has learnt of clutter."""

import math
from typing import Annotated

from fusion_node.initiation.dwell.likelihood import Echo
from fusion_node.model.clutter import ClutterMap, log_excess, sector_in_map
from fusion_node.model.records import ScanBeam, SensorModel
from fusion_node.model.scan import load_beam
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import entry
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.quantities import AZIMUTH, PATH, QUANTITIES, RATE


class _Values(Record):
    values: Annotated[Floats, QUANTITIES]


@entry
def set_excesses(
    echoes: Records[Echo],
    starts: Integers,
    indices: Integers,
    view: Floats,
    maps: Records[ClutterMap],
    sensors: Records[SensorModel],
) -> None:
    """The sensor indices[i] of the network owns the echoes from starts[i] to starts[i + 1]."""
    beam, values = unset(ScanBeam), unset(_Values).values
    load_beam(beam, view)
    sector, values[AZIMUTH] = sector_in_map(beam), math.nan
    for i in range(len(indices)):
        for echo in echoes[starts[i] : starts[i + 1]]:
            values[PATH], values[RATE] = echo.path, echo.rate
            echo.log_excess = log_excess(maps[0], sensors[indices[i]], sector, values)
