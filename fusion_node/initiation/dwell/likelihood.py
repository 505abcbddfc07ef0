"""The likelihood that some echoes, at most one from each sensor, all come from one target.

`chosen` gives each sensor's echo by its index in `echoes`, or MISS. Sensor 0 is the transmitter.
"""

import math

from fusion_node.initiation.dwell.rates import updated_by_rate, velocity_prior
from fusion_node.initiation.dwell.tiles import (
    Tile,
    initial_state,
    innovation_of,
    log_prior_correction,
    position_of,
    predict_path,
)
from fusion_node.numerics.arrays import Integers
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.kalman import Gaussian3, log_density, updated
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.measurement import Link
from fusion_node.solver.model.paths import in_vacuum, refract
from fusion_node.solver.model.scene import Scene

MISS = -1
_LINEARISATIONS = 2


class Echo(Record):
    """It begins with the fields of a `links.Detection`, in metres and metres a second."""

    path: float
    sigma: float
    rate: float  # NaN if it has none
    rate_sigma: float
    log_excess: float  # of the clutter's density there, over the config's


@kernel
def _log_ratio_of_rates(
    scene: Scene,
    links: Records[Link],
    echoes: Records[Echo],
    chosen: Integers,
    tile: Tile,
    state: Gaussian3,
    speed_max: float,
) -> float:
    """The log of the rates' likelihood as one target's over their likelihood as clutter.

    The rates of clutter are spread evenly between ±2·`speed_max`. The transmitter's rate is the same in
    every hypothesis, so it informs the velocity but adds nothing to the score.
    """
    position = position_of(tile, state)
    angle_variance = 0.5 * abs(state.covariance[1][1] + state.covariance[2][2])
    position_sigma = state.mean[0] * math.sqrt(angle_variance)
    velocity, total = velocity_prior(speed_max), 0.0
    for i in range(len(links)):
        if chosen[i] == MISS:
            continue
        echo = echoes[chosen[i]]
        if not math.isnan(echo.rate):
            velocity, log_rate_density = updated_by_rate(
                scene, links[i], position, position_sigma, velocity, echo.rate, echo.rate_sigma
            )
            if i > 0:
                total += log_rate_density + math.log(4.0 * speed_max)
    return total


@kernel
def log_likelihood(
    scene: Scene,
    links: Records[Link],
    echoes: Records[Echo],
    chosen: Integers,
    tile: Tile,
    around: Gaussian3,
    speed_max: float,
) -> float:
    """The log density of the receivers' paths given the transmitter's, plus the log ratio of the rates.

    This is an iterated extended Kalman filter, first linearised at `around`. It writes the chosen paths
    and their air into `links`.
    """
    for i in range(len(links)):
        links[i].measured = math.nan if chosen[i] == MISS else echoes[chosen[i]].path
    total = 0.0
    for _ in range(_LINEARISATIONS):
        position, total = position_of(tile, around), 0.0
        refract(scene, links, position)
        state = initial_state(tile, in_vacuum(links[0], position), echoes[chosen[0]].sigma)
        for i in range(1, len(links)):
            if chosen[i] != MISS:
                echo = echoes[chosen[i]]
                predicted = predict_path(scene, tile, state, around, links[i])
                innovation = innovation_of(predicted, echo.path, echo.sigma)
                total += log_density(innovation)
                state = updated(state, predicted.cross_covariance, innovation)
        around = state
    total += _log_ratio_of_rates(scene, links, echoes, chosen, tile, around, speed_max)
    return total + log_prior_correction(scene, links, tile, around)
