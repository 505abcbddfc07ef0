"""What the tracker has learnt of the sky, in a form to draw."""

import math
from typing import Any

import numpy as np

from fusion_node.config.network import Network
from fusion_node.model.clutter import LINKS, SECTORS, density_in
from fusion_node.model.records import SKY_AZIMUTHS, Echo, SensorModel
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import entry
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import local
from fusion_node.solver.model.quantities import AZIMUTH, PATH, RATE
from fusion_node.tracking.records import Memory

# The map's second level is the finest that is for all rates.
_LEVELS, _CELL_SIGMAS, _MOST_CELLS = 2, 512.0, 128
_SHOWN_GAIN, _MOST_SHOWN, _MOST_TRANSMITTERS = 4.0, 2000, 8
_BLIND_SHARE = 0.65  # of a link's usual probability of detection


@entry
def _read_map(
    memories: Records[Memory], sensors: Records[SensorModel], index: int, gains: Floats
) -> None:
    """For each sector and step of path: the density of clutter over the link's usual one."""
    clutter, sensor, echo = memories[0].clutter, sensors[index], local(Echo)
    echo.values[AZIMUTH] = math.nan
    for k in range(gains.shape[1]):
        echo.values[PATH], echo.values[RATE] = (k + 0.5) * _CELL_SIGMAS * sensor.sigma, math.nan
        usual = max(density_in(clutter, sensor, SECTORS, echo.values, 1), clutter.density)
        for sector in range(SECTORS):
            gains[sector, k] = density_in(clutter, sensor, sector, echo.values, _LEVELS) / usual


def survey(
    network: Network, memory: Records[Memory], sensors: Records[SensorModel]
) -> dict[str, list[Any]]:
    """`clutter` has cells of each transmitter's own echoes, as its id, two azimuths, two ranges and
    how many times the usual density they hold. `blind` has a sensor's id and two azimuths."""
    cells, gains, blind = list[Any](), np.zeros((SECTORS, _MOST_CELLS)), []
    for k in range(min(len(network.beams), _MOST_TRANSMITTERS)):
        _read_map(memory, sensors, k, gains)
        step_m = _CELL_SIGMAS * network.sigmas_m[k] / 2
        pointings = memory[0].clutter.pointings[sensors[k].slot % LINKS]
        for sector, n in np.argwhere(gains > _SHOWN_GAIN).tolist():
            if (edges := pointings[sector].tolist())[0] < edges[1]:
                cells.append(
                    (network.ids[k], *edges, n * step_m, (n + 1) * step_m, gains[sector, n].item())
                )
    usual = sensors["detection_probability"][:-1, None]
    for i, n in np.argwhere(
        usual + sensors["detection_offsets"][:-1, 0] < _BLIND_SHARE * usual
    ).tolist():
        blind.append((network.ids[i], 360 * n / SKY_AZIMUTHS, 360 * (n + 1) / SKY_AZIMUTHS))
    return {
        "clutter": sorted(cells, key=lambda cell: -cell[-1])[:_MOST_SHOWN],
        "blind": blind[:_MOST_SHOWN],
    }
