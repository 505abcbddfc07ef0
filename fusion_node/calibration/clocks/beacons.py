"""What a beacon's place says of its arrivals, and how far each beacon is believed."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.clocks.pings import Sighting
from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats

# A moving beacon's stated place is off by the way that the fastest target covers in this time.
_STATED_LAG_S = 0.1
_MOST_LIARS, _TRUST_STEP = 4096, 0.2
# A beacon has stopped once it has not been heard for this long, and for this many of its gaps.
_SILENT_S, _SILENT_GAPS = 10.0, 10.0


class _Record(NamedTuple):
    lies: float  # the recent share of its pings
    time_s: float  # of its last ping
    gap_s: float  # from the one before
    sound_pings: int  # of all beacons, by then


class Beacons:
    def __init__(self, network: Network) -> None:
        self._network, stated = network, network.config.clocks.beacon_sigma_m
        level_m = network.motion.speed_mps * _STATED_LAG_S if stated is None else stated
        # The stated heights' sigma is an altimeter's, so it says nothing of sound or of a room.
        height_m = min(network.stated_height_sigma_m, 4 * level_m) if stated is None else stated
        self._level, self._height = (np.square((level_m, height_m)) / network.speed_mps**2).tolist()
        self._lies: OrderedDict[str | None, _Record] = OrderedDict()
        self._sound_pings, self._time_s = 0, 0.0

    def rough_flight_s(self, sighting: Sighting) -> float:
        """Its flight time without the air's delay, which is near enough to find its ping."""
        return math.dist(sighting.beacon_m, sighting.site_m) / self._network.speed_mps

    def flights_s(self, sightings: Sequence[Sighting]) -> tuple[Floats, Floats]:
        """Their flight times, and the covariance that one error of the beacon's place gives them.

        The join runs before numba has loaded, so this cannot call `predict`. A test holds it to that.
        """
        network, places = self._network, np.array([(s.beacon_m, s.site_m) for s in sightings])
        beacons, sites = places[:, 0], places[:, 1]
        flights = leg_lengths_m(network.world, beacons, sites) / network.speed_mps
        if not sightings[0].is_moving:
            return flights, np.zeros((len(flights), len(flights)))
        lines = (beacons - sites) / (network.speed_mps * flights[:, None] + 1e-9)
        rises = lines @ heights_and_ups(network.world, beacons[0])[1]
        return flights, self._level * lines @ lines.T + (self._height - self._level) * np.outer(
            rises, rises
        )

    def place_variance(self, sighting: Sighting) -> float:
        """The most that it adds to the difference of two arrivals."""
        return float(sighting.is_moving * (2 * self._level + 0.1 * self._height))

    def is_liar(self, beacon: str | None) -> bool:
        return beacon in self._lies and self._lies[beacon].lies > 0.5

    def judge(self, beacon: str | None, has_missed: bool, time_s: float) -> None:
        """A ping that misses counts against its beacon only while other pings bear the clocks out.
        Otherwise it is the clocks that have changed."""
        last, self._time_s = self._lies.pop(beacon, _Record(0.0, time_s, 0.0, -1)), time_s
        lies = last.lies
        if not has_missed:
            lies *= 1 - _TRUST_STEP
            self._sound_pings += 1
        elif self._sound_pings > last.sound_pings:
            lies += _TRUST_STEP * (1 - lies)
        if lies > 0.01:
            self._lies[beacon] = _Record(lies, time_s, abs(time_s - last.time_s), self._sound_pings)
            if len(self._lies) > _MOST_LIARS:
                self._lies.popitem(last=False)

    def forget(self) -> None:
        self._lies.clear()

    @property
    def liars(self) -> list[str]:
        """Those that are still heard."""
        return [
            str(beacon)
            for beacon, last in self._lies.items()
            if self.is_liar(beacon)
            and abs(self._time_s - last.time_s) < max(_SILENT_S, _SILENT_GAPS * last.gap_s)
        ]
