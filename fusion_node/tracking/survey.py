"""What the tracker has learnt of the sky, in a form to draw."""

import math
from typing import Any

import numpy as np

from fusion_node.config.network import Network
from fusion_node.model.clutter import LINKS, SECTORS, density_in
from fusion_node.model.records import ECHO, SKY_AZIMUTHS
from fusion_node.numerics.arrays import Floats, Records
from fusion_node.numerics.jit import entry

# The map's second level is the finest that is for all rates.
_LEVELS, _CELL_SIGMAS, _MOST_CELLS = 2, 512.0, 128
_SHOWN_GAIN, _MOST_SHOWN, _MOST_TRANSMITTERS = 4.0, 2000, 8
_BLIND_SHARE = 0.65  # of a link's usual chance of detection


@entry
def _read_map(
    memories: Records, sensors: Records, sensor: int, echoes: Records, gains: Floats
) -> None:
    """For each sector and step of path: the density over the link's usual one."""
    clutter, echo = memories[0].clutter, echoes[0]
    for k in range(gains.shape[1]):
        echo.path, echo.rate = (k + 0.5) * _CELL_SIGMAS * sensors[sensor].sigma, math.nan
        usual = max(density_in(clutter, sensors, sensor, SECTORS, echo, 1), clutter.density)
        for sector in range(SECTORS):
            gains[sector, k] = density_in(clutter, sensors, sensor, sector, echo, _LEVELS) / usual


def survey(network: Network, memory: Records, sensors: Records) -> dict[str, list[Any]]:
    """`clutter` has cells of each transmitter's own echoes, as its id, two azimuths, two ranges and
    how many times the usual density they hold. `blind` has a sensor's id and two azimuths."""
    cells, gains, blind = list[Any](), np.zeros((SECTORS, _MOST_CELLS)), []
    for k in range(min(len(network.beams), _MOST_TRANSMITTERS)):
        _read_map(memory, sensors, k, np.zeros(1, ECHO), gains)
        step_m, pointings = (
            _CELL_SIGMAS * network.sigmas_m[k] / 2,
            memory["clutter"]["pointings"][0, sensors["slot"][k] % LINKS],
        )
        for sector, n in np.argwhere(gains > _SHOWN_GAIN).tolist():
            if (edges := pointings[sector].tolist())[0] < edges[1]:
                cells.append(
                    (network.ids[k], *edges, n * step_m, (n + 1) * step_m, gains[sector, n].item())
                )
    usual = sensors["detection_probability"][:-1, None]
    for i, n in np.argwhere(usual + sensors["hearing"][:-1, 0] < _BLIND_SHARE * usual).tolist():
        blind.append((network.ids[i], 360 * n / SKY_AZIMUTHS, 360 * (n + 1) / SKY_AZIMUTHS))
    return {
        "clutter": sorted(cells, key=lambda cell: -cell[-1])[:_MOST_SHOWN],
        "blind": blind[:_MOST_SHOWN],
    }
