"""The flight times from a beacon to the receivers, and which beacons are not where they are said to be."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.clocks.pings import BeaconArrival
from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats

# A moving beacon's stated place is off by the way that the fastest target covers in this time.
_STATED_LAG_S = 0.1
_MOST_RECORDS, _SMOOTHING = 4096, 0.2
# A beacon has stopped once it has not been heard for this long, and for this many of its gaps.
_SILENT_S, _SILENT_GAPS = 10.0, 10.0


class _Record(NamedTuple):
    misfit_share: float  # the recent share of its pings that did not fit its place
    time_s: float  # of its last ping
    gap_s: float  # from the one before
    good_pings: int  # of all beacons, by then


class Beacons:
    def __init__(self, network: Network) -> None:
        self._network, stated = network, network.config.clocks.beacon_sigma_m
        level_m = network.motion.speed_mps * _STATED_LAG_S if stated is None else stated
        # The stated heights' sigma is an altimeter's, so it says nothing of sound or of a room.
        height_m = min(network.stated_height_sigma_m, 4 * level_m) if stated is None else stated
        self._horizontal_variance, self._vertical_variance = (
            np.square((level_m, height_m)) / network.speed_mps**2
        ).tolist()
        self._records: OrderedDict[str | None, _Record] = OrderedDict()
        self._good_pings, self._time_s = 0, 0.0

    def rough_flight_s(self, heard: BeaconArrival) -> float:
        """Return an arrival's flight time without the air's delay, which is near enough to find its
        ping."""
        return math.dist(heard.beacon_m, heard.site_m) / self._network.speed_mps

    def flights_s(self, arrivals: Sequence[BeaconArrival]) -> tuple[Floats, Floats]:
        """Return the flight times of one ping's arrivals, and the covariance in s² that the error of
        the beacon's position gives them.

        The join runs before numba has loaded, so this cannot call `predict`. A test holds it to that.
        """
        network, places = self._network, np.array([(s.beacon_m, s.site_m) for s in arrivals])
        beacons, sites = places[:, 0], places[:, 1]
        flights = leg_lengths_m(network.world, beacons, sites) / network.speed_mps
        if not arrivals[0].is_moving:
            return flights, np.zeros((len(flights), len(flights)))
        lines = (beacons - sites) / (network.speed_mps * flights[:, None] + 1e-9)
        rises = lines @ heights_and_ups(network.world, beacons[0])[1]
        return flights, self._horizontal_variance * lines @ lines.T + (
            self._vertical_variance - self._horizontal_variance
        ) * np.outer(rises, rises)

    def place_variance(self, heard: BeaconArrival) -> float:
        """Return the most, in s², that the error of a beacon's position adds to the variance of the
        difference of two arrivals."""
        if not heard.is_moving:
            return 0.0
        return float(2 * self._horizontal_variance + 0.1 * self._vertical_variance)

    def is_faulty(self, beacon: str | None) -> bool:
        """Say whether most of a beacon's recent pings have not fitted its position."""
        return beacon in self._records and self._records[beacon].misfit_share > 0.5

    def judge(self, beacon: str | None, has_missed: bool, time_s: float) -> None:
        """Note whether a beacon's ping has fitted.

        A misfit counts against the beacon only while other pings fit. Otherwise it is the clocks that
        have changed.
        """
        last, self._time_s = self._records.pop(beacon, _Record(0.0, time_s, 0.0, -1)), time_s
        misfit_share = last.misfit_share
        if not has_missed:
            misfit_share *= 1 - _SMOOTHING
            self._good_pings += 1
        elif self._good_pings > last.good_pings:
            misfit_share += _SMOOTHING * (1 - misfit_share)
        if misfit_share > 0.01:
            self._records[beacon] = _Record(
                misfit_share, time_s, abs(time_s - last.time_s), self._good_pings
            )
            if len(self._records) > _MOST_RECORDS:
                self._records.popitem(last=False)

    def forget(self) -> None:
        self._records.clear()

    @property
    def faulty(self) -> list[str]:
        """The names of the faulty beacons that are still heard."""
        return [
            str(beacon)
            for beacon, last in self._records.items()
            if self.is_faulty(beacon)
            and abs(self._time_s - last.time_s) < max(_SILENT_S, _SILENT_GAPS * last.gap_s)
        ]
