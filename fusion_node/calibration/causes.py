"""The things that can be wrong with a config. Each frees some of the unknowns, and gives them a prior."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import unknowns
from fusion_node.calibration.unknowns import (
    AZIMUTH_OFFSET,
    DRIFTS,
    ELEVATION_OFFSET,
    MOVE,
    PATH_OFFSET,
    STRETCH,
    WIND,
    entry_of,
)
from fusion_node.config.network import Network

# One offset of one sensor; an offset for each; one for all; the speed; the wind; one site; every site;
# and the sites that have a `position_sigma_m`.
BIAS, BIASES, SHARED, SPEED, WINDY = "bias", "biases", "shared_offset", "propagation_speed", "wind"
SITE, SITES, STATED_SITES = "site", "sites", "stated_sites"

# The usual size of an offset, or of a site's error, in the sensor's own deviations.
BIAS_SIGMAS = 4.0
# The speed of sound changes by 0.17% for each degree, and a day's warming by about two degrees an hour.
_SOUND_STRETCH, _SOUND_DRIFT_PER_ROOT_S = 0.02, 0.003 / math.sqrt(3600)
_RADIO_STRETCH = 3e-4  # The air slows radio by this much.
_WIND_MPS = 5.0
# Sites that could be anywhere would explain anything. So the error of one, and of all, has a sigma of at
# most this share of the network's span.
_WORST_SITE_SPANS, _WORST_SURVEY_SPANS = 0.1, 0.03
# The prior probability of each sort of cause. Evidence is a likelihood ratio, so by Markov's inequality a
# healthy network is blamed in at most this share of the looks at it.
FALSE_ALARM_PROBABILITY = 1e-5


class Cause(NamedTuple):
    sort: str
    entries: tuple[int, ...]
    sigmas: tuple[float, ...]  # of their usual sizes
    log_prior: float = math.log(FALSE_ALARM_PROBABILITY)
    most_factor: float = math.inf  # by which it may be larger than usual
    is_given: bool = False  # whether it is taken to hold

    @property
    def key(self) -> tuple[str, int]:
        """It stays the same while the sigmas change with the samples."""
        return self.sort, self.entries[0] if self.sort in (BIAS, SITE) else 0

    @property
    def size(self) -> int:
        """How many numbers it takes to say what is wrong."""
        return 1 if self.sort == SPEED else len(self.entries)


def _cause(sort: str, sigmas: dict[int, float], among: int = 1) -> Cause:
    return Cause(sort, (*sigmas,), (*sigmas.values(),), math.log(FALSE_ALARM_PROBABILITY / among))


def given_cause(sort: str, sigmas: dict[int, float]) -> Cause:
    """One that is taken to hold, with these sigmas by entry."""
    return Cause(sort, (*sigmas,), (*sigmas.values(),), 0.0, 1.0, True)


def usual_offsets(network: Network, sensors: Sequence[int]) -> dict[int, float]:
    """By entry, for all that these sensors measure. A free clock takes up its receiver's offset."""
    sigmas = {}
    for i in sensors:
        is_free = network.shares_offset[i] and network.clock_of[i] != network.shared_clock
        if not (is_free or i in network.finders):
            sigmas[entry_of(i, PATH_OFFSET)] = BIAS_SIGMAS * network.sigmas_m[i]
        for place, own in (
            (AZIMUTH_OFFSET, network.azimuths),
            (ELEVATION_OFFSET, network.elevations),
        ):
            if angle := own[i]:
                sigmas[entry_of(i, place)] = BIAS_SIGMAS * angle.sigma
    return sigmas


def of_offsets(network: Network, sensors: Sequence[int]) -> Iterator[Cause]:
    sigmas = usual_offsets(network, sensors)
    yield from (_cause(BIAS, {entry: sigma}, len(sigmas)) for entry, sigma in sigmas.items())
    if len(sigmas) > 2:
        yield _cause(BIASES, sigmas)


def of_the_network(network: Network, piece_s: float) -> Iterator[Cause]:
    """`piece_s` is the time over which the speed drifts steadily."""
    timed = range(network.finders.start)
    if len(echoes := [network.sigmas_m[i] for i in timed if not network.shares_offset[i]]) > 1:
        yield _cause(SHARED, {unknowns.SHARED_OFFSET: BIAS_SIGMAS * float(np.median(echoes))})
    if network.has_free_clocks or not timed:  # The beacons show the speed and take up the wind.
        return
    if not network.is_sound:
        yield _cause(SPEED, {STRETCH: _RADIO_STRETCH})
        return
    drift = _SOUND_DRIFT_PER_ROOT_S * math.sqrt(piece_s + 1.0)
    yield _cause(SPEED, {STRETCH: _SOUND_STRETCH} | dict.fromkeys(DRIFTS, drift))
    yield _cause(WINDY, dict.fromkeys(WIND, _WIND_MPS))


def _can_be_surveyed(network: Network, sensor: int) -> bool:
    """The error of a site would be in its free clock too, by way of the beacons."""
    return not (network.has_free_clocks and network.shares_offset[sensor])


def of_sites(network: Network, sensors: Sequence[int]) -> Iterator[Cause]:
    """For those that the config takes as exact."""
    exact = [
        i
        for i in sensors
        if _can_be_surveyed(network, i) and not network.position_sigmas_m[i].any()
    ]
    every: dict[int, float] = {}
    for i in exact:
        own = {entry_of(i, MOVE + axis): BIAS_SIGMAS * network.sigmas_m[i] for axis in range(3)}
        every |= own
        yield _at_most(_cause(SITE, own, len(exact)), _WORST_SITE_SPANS * network.span_m)
    if len(exact) > 1:
        yield _at_most(_cause(SITES, every), _WORST_SURVEY_SPANS * network.span_m)


def _at_most(cause: Cause, sigma: float) -> Cause:
    return cause._replace(most_factor=max(sigma / max(cause.sigmas), 1.0))


def stated_sites(network: Network) -> tuple[Cause, ...]:
    """One cause for all the sites that have a `position_sigma_m`, or none."""
    sigmas = {
        entry_of(i, MOVE + axis): network.position_sigmas_m.item(i, axis)
        for i, axis in np.argwhere(network.position_sigmas_m).tolist()
        if _can_be_surveyed(network, i)
    }
    return (given_cause(STATED_SITES, sigmas),) if sigmas else ()
