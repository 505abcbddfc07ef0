"""The Python side of the smoother's kernels: a piece goes in, and its messages come out."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fusion_node.config.network import Network
from fusion_node.config.schema import Tracking
from fusion_node.model.records import blank_scan, sensor_table
from fusion_node.model.updates import TakenEcho, Update
from fusion_node.model.zones import ZoneFinder, ZoneNames, as_bytes
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.records import Records
from fusion_node.smoothing.combination import Moments
from fusion_node.smoothing.passes import Settings, Step, log_density_across, smooth_track
from fusion_node.smoothing.pieces import Piece, joined
from fusion_node.tracking.records import LIFE
from fusion_node.wire.messages import Track

_MESSAGES_AT_ONCE = 1024
# Where the smoothed deviation is so many times the tracker's, the tracker knew something that is not in
# the journal, such as the bearings from which a moving finder began the track.
_MOST_WIDENING = 2.0


def _variances_m2(covariances: Floats) -> Floats:
    return np.asarray(np.trace(covariances[:, :3, :3], axis1=1, axis2=2))


class PathSmoother:
    def __init__(self, network: Network) -> None:
        self.coast_s = (network.config.tracking or Tracking()).coast_s
        self._network, self._scans = network, blank_scan(network)
        self._zones = (ZoneFinder(network), ZoneNames(network)) if network.zones else None
        self._sensors, self._settings = sensor_table(network), Settings.zeros(1)
        own = self._settings[0]
        own.speed_max, own.climb_max, own.acceleration_max = network.motion
        own.known_height, own.bias_lifetime = (
            network.known_height_m,
            LIFE.bias_coasts * self.coast_s,
        )
        own.bias_sigma = network.stated_height_sigma_m

    def load_kernels(self) -> None:
        updates = np.zeros(1, Update.dtype)
        updates["count"] = 1  # The kernels rely on an echo in each update.
        self.steps(updates, np.zeros(1, TakenEcho.dtype))
        log_density_across(self._settings, self._scans, Moments.zeros(2), 1.0)
        ZoneFinder(self._network).standings(np.zeros((0, 3)), np.zeros((0, 3, 3)))

    def set_height_bias(self, sigma_m: float) -> None:
        """The tracker learns how much of a stated height's error lasts."""
        self._settings[0].bias_sigma = sigma_m

    def steps(self, updates: NDArray[np.void], echoes: NDArray[np.void]) -> NDArray[np.void]:
        steps = Step.zeros(len(updates))
        records = updates.view(Records), echoes.view(Records), steps
        smooth_track(self._settings, self._scans, self._sensors, *records)
        return np.asarray(steps)

    def log_odds_of_one_target(self, earlier: Piece, later: Piece) -> float:
        """That a track goes on from one that has ended, against its being of a new target that could have
        turned up anywhere, with any velocity. Each end is judged by its last `coast_s`."""
        tail = self.steps(*earlier.between(earlier.last_s - self.coast_s, math.inf))[-1]
        head = self.steps(*later.between(-math.inf, later.first_s + self.coast_s))[0]
        if not (tail["is_sound"] and head["is_sound"]):
            return -math.inf
        ends, network = Moments.zeros(2), self._network
        ends[0], ends[1] = tail["smoothed"], head["smoothed"]
        density = log_density_across(
            self._settings, self._scans, ends, later.first_s - earlier.last_s
        )
        reach_m = max(math.dist(ends[1].mean[:3], network.centre_m), network.reach_m)
        depth_m = min(reach_m, network.world.height_max_m - network.world.height_min_m)
        speed_mps, climb_mps, _ = network.motion
        volume = math.pi * reach_m**2 * depth_m * math.pi * speed_mps**2 * 2 * climb_mps
        return density + math.log(volume + 1e-300)

    def messages(self, piece: Piece, zero_us: int) -> Iterator[list[Track]]:
        """One for each time at which it took echoes, and its end."""
        assert piece.latest
        updates, published = joined(piece.updates), joined(piece.published)
        steps, times_s = self.steps(updates, joined(piece.echoes)), updates["time"]
        # Each update goes by the tracker's next message, or else by its last.
        nearest = np.searchsorted(published["time"], times_s - 1e-6).clip(max=len(published) - 1)
        # Whatever has since shown that the target exists speaks for its past too.
        probabilities = np.maximum.accumulate(published["probability"][::-1])[::-1]
        rows, last = np.flatnonzero(np.diff(times_s, append=math.inf) > 1e-6), piece.latest
        for first in range(0, len(rows), _MESSAGES_AT_ONCE):
            own = rows[first : first + _MESSAGES_AT_ONCE]
            means, covariances, is_kept = self._states(
                steps[own], published[nearest[own]], times_s[own]
            )
            own = own[is_kept]
            columns = (
                times_s[own],
                probabilities[nearest[own]],
                means[is_kept],
                covariances[is_kept],
            )
            messages = [
                self._message(piece, zero_us + round(1e6 * time_s), *rest)
                for time_s, *rest in zip(*(column.tolist() for column in columns), strict=True)
            ]
            if self._zones and messages:
                before = last.zones if first else ()
                messages = self._with_zones(messages, times_s[own] < published["time"][0], before)
            last = messages[-1] if messages else last
            yield messages
        yield [replace(last, track=piece.number, ended=True, probability=piece.latest.probability)]

    def _with_zones(
        self, messages: list[Track], is_unconfirmed: NDArray[np.bool_], before: Sequence[str]
    ) -> list[Track]:
        """What a mask has hidden of a track's beginning stays hidden."""
        assert self._zones
        finder, names = self._zones
        states = (
            [getattr(each, name) for each in messages] for name in ("position_m", "covariance_m2")
        )
        standings = finder.standings(*map(np.array, states))
        for message, standing in zip(messages, as_bytes(standings).tolist(), strict=True):
            message.zones = before = names.of(standing, before)
        return list(compress(messages, ~(standings["is_masked"] & is_unconfirmed)))

    def _states(
        self, steps: NDArray[np.void], published: NDArray[np.void], times_s: Floats
    ) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """The means, the covariances, and whether there is one. The tracker's own stands in for a bad one."""
        means = steps["smoothed"]["mean"][:, :6]
        covariances = steps["smoothed"]["covariance"][:, :6, :6] * (1 + 1e-9 * np.eye(6))
        covariances[:, :3, :3] += published["lasting"]
        is_sound = steps["is_sound"] & np.isfinite(covariances).all(axis=(1, 2))
        most_m2 = _MOST_WIDENING**2 * _variances_m2(published["covariance"])
        is_replaced = ~(is_sound & (_variances_m2(covariances) < most_m2))
        is_replaced &= abs(published["time"] - times_s) < 1e-6
        means[is_replaced] = published["mean"][is_replaced]
        covariances[is_replaced] = published["covariance"][is_replaced]
        return means, covariances, is_sound | is_replaced

    def _message(
        self,
        piece: Piece,
        time_us: int,
        probability: float,
        mean: list[float],
        p: list[list[float]],
    ) -> Track:
        assert piece.latest
        frame, position_m = self._network.frame, mean[:3]
        return replace(
            piece.latest,
            time_us=time_us,
            track=piece.number,
            ended=False,
            position_m=position_m,
            velocity_mps=mean[3:],
            covariance_m2=[row[:3] for row in p[:3]],
            state_covariance=p,
            geodetic=frame.geodetic(position_m) if frame else None,
            probability=probability,
        )
