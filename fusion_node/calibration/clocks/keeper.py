"""Keep every clock: admit it, learn it from each ping, and dismiss it when it stops foreseeing them."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.clocks.acquisition import UNHEARD, UNLINKED, Candidate, acquire
from fusion_node.calibration.clocks.beacons import Beacons
from fusion_node.calibration.clocks.ensemble import Ensemble, Line
from fusion_node.calibration.clocks.pings import Ping, Pings, Rations, Sent, Sighting
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Integers, Saved

_GATE_SIGMAS = 4.5  # a sound arrival misses it once in 150,000 times
# Misses in a row: those that withhold a clock, those of two beacons that dismiss it, and those of one.
DOUBTING, _DISMISSING, _DISMISSING_ALONE = 2, 3, 5
# A clock that waits keeps its latest arrivals, thinned to span some seconds.
_KEPT_STRAYS, _STRAY_GAP_S, _RECENT_S, _FEWEST_RECENT = 192, 0.03, 6.0, 8
_TRY_EVERY_S, _MOST_LONE = 0.25, 4096
_REFOUNDING_STRAYS, _REFOUNDING_S = 16, 6.0
_LEAST_NOISE_STEP, _MOST_SQUARE = 0.005, 12.0


class _Stray(NamedTuple):
    sighting: Sighting
    flight_s: float
    came_s: float  # the ensemble's time when it came


@dataclass(slots=True)
class Clock:
    receivers: int = 0
    steps: int = 0
    was_member: bool = False
    reason: str = UNHEARD  # why it is no member
    misses: list[str | None] = field(default_factory=list)  # the beacons that it has just missed
    strays: deque[_Stray] = field(default_factory=lambda: deque(maxlen=_KEPT_STRAYS))
    unplaced: int = 0  # strays since it was last a member, or last tried to found an ensemble


class Keeper:
    def __init__(self, network: Network, counters: dict[str, int]) -> None:
        config, self.clock_of = network.config, network.clock_of
        self.clocks = [Clock() for _ in range(max(self.clock_of) + 1)]
        for clock in self.clock_of:
            self.clocks[clock].receivers += 1
        self.ensemble = Ensemble(len(self.clocks), network.shared_clock, network.is_sound)
        self.beacons, self._counters = Beacons(network), counters
        self._network, self._offset_max_s = network, config.clocks.offset_max_s
        self._flight_s = network.span_m / network.speed_mps
        self.pings = Pings(self._flight_s, self._offset_max_s)
        self._rations = Rations(len(self.clocks))
        self._lone: deque[_Stray] = deque(maxlen=_MOST_LONE)  # whose pings may yet close
        self.zero_us: int | None = None
        self.now_s = self._tried_s = 0.0
        self._latest_s = np.full(len(self.clocks), -np.inf)
        # By receiver: how many times its stated variance its beacons' arrivals show, and their count.
        self.noise, self._checks = np.ones(len(network.ids)), np.zeros(len(network.ids))
        if network.shared_clock is not None:
            self._found(network.shared_clock)

    def saved(self) -> Saved | None:
        if self.zero_us is None or max(map(abs, [self.zero_us, *self.ensemble.bases_us])) >= 2**63:
            return None
        return {
            "ensemble": self.ensemble.saved(),
            "times": (self.zero_us, self.now_s),
            "clock_of": self.clock_of,
            "clocks": [(clock.steps, len(clock.misses)) for clock in self.clocks],
            "noise": np.array([self.noise, self._checks]),
        }

    def restore(self, saved: Saved, kept: dict[int, int], is_restart: bool) -> None:
        """`kept` gives the present index of each receiver that has not changed. While the node was
        down a clock may have stepped, so each is doubted until a beacon bears it out."""
        clocks = {saved["clock_of"][then]: self.clock_of[now] for then, now in kept.items()}
        if not any(saved["ensemble"]["is_member"][then] for then in clocks):
            return
        self.ensemble.restore(saved["ensemble"], clocks)
        self.zero_us, self.now_s = saved["times"]
        self.noise[list(kept.values())], self._checks[list(kept.values())] = saved["noise"][
            :, list(kept)
        ]
        for then, now in clocks.items():
            own, (steps, misses) = self.clocks[now], saved["clocks"][then]
            own.steps, own.was_member = steps, True
            own.misses = [None] * (DOUBTING if is_restart else misses)

    def time_s(self, clock: int, time_us: int, delay_s: float) -> float:
        """The ensemble's time at which a clock shows this."""
        ensemble = self.ensemble
        if self.zero_us is None:
            self.zero_us = time_us + round(1e6 * delay_s)
        shown_s = 1e-6 * (time_us - ensemble.bases_us[clock] - self.zero_us) + delay_s
        return shown_s - ensemble.offset_s(clock, shown_s) / (1 + ensemble.rate(clock))

    def advance(self, clock: int, last_s: float) -> None:
        """A member has an arrival of this time. No one clock moves the time, since it may have stepped."""
        latest = self._latest_s
        latest[clock] = last_s
        if last_s <= self.now_s < last_s + 2 * self._offset_max_s:
            return
        second, first = np.partition(latest, -2)[-2:].tolist()
        self.now_s = second if second > -math.inf else first
        for ping in self.pings.close(self.now_s):
            if self.zero_us is not None:  # else the ensemble has just been founded anew
                self._take(ping)
        if abs(self.now_s - self._tried_s) >= _TRY_EVERY_S and self.zero_us is not None:
            self._tried_s = self.now_s
            while self._lone and abs(self.now_s - self._lone[0].came_s) > 2 * self.pings.wait_s:
                self._is_astray(self._lone.popleft())
            for waiting in np.flatnonzero(~self.ensemble.is_member).tolist():
                self._try_to_admit(waiting)

    def add(self, sighting: Sighting, slack_s: float) -> None:
        clock = self.clock_of[sighting.sensor]
        flight_s = math.dist(sighting.beacon_m, sighting.site_m) / self._network.speed_mps
        if self.ensemble.is_member.item(clock) or not self._waits(clock, sighting):
            heard_s = self.time_s(clock, sighting.time_us, sighting.delay_s)
            self.pings.add(sighting, heard_s - flight_s, slack_s, self.now_s)

    def _waits(self, clock: int, sighting: Sighting) -> bool:
        """Keep a stray. A clock founds a new ensemble if more receivers wait with it than are members."""
        own = self.clocks[clock]
        if not self.ensemble.members:
            self._found(clock)
            return False
        self._keep_stray(clock, sighting, self.now_s)
        if (
            own.unplaced < _REFOUNDING_STRAYS
            or _apart_s(sighting, own.strays[0].sighting) < _REFOUNDING_S * 0.9
        ):
            return True
        own.unplaced, members, rivals = 0, 0, 0
        for other, is_member in zip(self.clocks, self.ensemble.is_member, strict=True):
            shares = any(stray.sighting.name[0] == sighting.name[0] for stray in other.strays)
            members, rivals = (
                members + is_member * other.receivers,
                rivals + (shares and not is_member) * other.receivers,
            )
        has_stopped = own.strays[0].came_s == self.now_s  # no member has spoken meanwhile
        if rivals > members or (has_stopped and rivals > own.receivers):
            self._found(clock)
        return not self.ensemble.is_member[clock]

    def _found(self, clock: int) -> None:
        """Start afresh, with this clock as the only member."""
        network, self.zero_us, self.now_s = self._network, None, 0.0
        self.ensemble = Ensemble(len(self.clocks), network.shared_clock, network.is_sound)
        self._latest_s[:] = -np.inf
        self.pings.forget()
        self._lone.clear()
        for each in self.clocks:
            each.unplaced, each.was_member = 0, False
            each.strays.clear()
        self._admit(clock, Line(0, 0.0, 0.0, 0.0, np.zeros((2, 2))))

    def _admit(self, clock: int, line: Line) -> None:
        self.ensemble.admit(clock, line)
        self._lone = deque(
            (s for s in self._lone if self.clock_of[s.sighting.sensor] != clock), _MOST_LONE
        )
        self.clocks[clock].was_member = True
        self.clocks[clock].strays.clear()
        self.clocks[clock].misses, self.clocks[clock].unplaced = [], 0

    def _dismiss(self, clock: int) -> None:
        self.ensemble.dismiss(clock)
        self._latest_s[clock] = -np.inf

    def _keep_stray(self, clock: int, sighting: Sighting, came_s: float) -> None:
        own = self.clocks[clock]
        if not own.strays or _apart_s(sighting, own.strays[-1].sighting) >= _STRAY_GAP_S:
            flight_s = self.beacons.flights_s([sighting])[0].item()
            own.strays.append(_Stray(sighting, flight_s, came_s))
            own.unplaced += 1
            own.reason = UNLINKED if own.reason == UNHEARD else own.reason

    def _try_to_admit(self, clock: int) -> None:
        own, ensemble = self.clocks[clock], self.ensemble
        if not own.strays:
            return
        recent = [
            stray
            for age, stray in enumerate(reversed(own.strays))
            if age < _FEWEST_RECENT or _apart_s(stray.sighting, own.strays[-1].sighting) < _RECENT_S
        ]
        candidates = [
            c for k, stray in enumerate(recent[::-1]) for c in self._candidates(clock, stray, k)
        ]
        found = acquire(candidates)
        if isinstance(found, str):
            own.reason = found
            return
        step_s = 1e-6 * (found.base_us - ensemble.bases_us[clock]) + found.offset_s
        step_s -= ensemble.offset_s(clock, found.time_s)
        own.steps += bool(own.was_member and step_s**2 > _GATE_SIGMAS**2 * found.covariance[0, 0])
        # A table comes in the order of the clocks' own times, so its arrivals are early or late.
        self._admit(clock, found)
        latest, _, came_s = recent[0]
        disorder_s = abs(self.time_s(clock, latest.time_us, latest.delay_s) - came_s)
        self.pings.note_lateness(2 * min(abs(step_s), disorder_s))
        for sighting, flight_s, came_s in recent[::-1]:  # those whose pings are still open
            sent_s = self.time_s(clock, sighting.time_us, sighting.delay_s) - flight_s
            if sent_s > max(found.time_s + self._flight_s, self.now_s - self.pings.wait_s):
                self.pings.add(sighting, sent_s, _GATE_SIGMAS * sighting.sigma_s, came_s)

    def _candidates(self, clock: int, stray: _Stray, number: int) -> Iterator[Candidate]:
        """The pings of other clocks that it may belong to."""
        sighting, ensemble, zero_us = stray.sighting, self.ensemble, self.zero_us or 0
        pings = [p for p in self.pings.history.get(sighting.name, ()) if p.clocks != {clock}]
        expected_s = self.time_s(clock, sighting.time_us, sighting.delay_s) - stray.flight_s
        reach_s = self._offset_max_s + self._flight_s
        near = [p for p in pings if abs(1e-6 * (p.time_us - zero_us) - expected_s) <= reach_s]
        if not near and (sighting.name[1] is not None or self.clocks[clock].was_member):
            # The clock may show anything after a restart, but its arrivals come when the others' do.
            gaps = [abs(1e-6 * (p.time_us - zero_us) - stray.came_s) for p in pings]
            is_unique = len(pings) == 1 and sighting.name[1] is not None
            near = [p for p, gap in zip(pings, gaps, strict=True) if is_unique or gap <= reach_s]
        rest_s = sighting.delay_s - stray.flight_s * ensemble.flight_share
        variance = sighting.sigma_s**2 * max(self.noise[sighting.sensor], 1.0)
        variance += (
            self.beacons.place_variance(sighting) + ensemble.covariance[-1, -1] * stray.flight_s**2
        )
        for ping in near:
            time_s, whole_us = 1e-6 * (ping.time_us - zero_us), sighting.time_us - ping.time_us
            yield Candidate(
                number,
                sighting.name[0],
                time_s,
                whole_us,
                rest_s - ping.rest_s,
                variance + ping.variance,
            )

    def _take(self, ping: Ping) -> None:
        ensemble, beacon, zero_us = self.ensemble, ping.name[0], self.zero_us or 0
        sightings = [
            s for s in ping.sightings.values() if ensemble.is_member.item(self.clock_of[s.sensor])
        ]
        clocks = np.array([self.clock_of[s.sensor] for s in sightings], np.int64)
        if not sightings:
            return
        if len(sightings) == 1:
            lone = _Stray(sightings[0], self.beacons.flights_s(sightings)[0].item(), ping.came_s)
            if self._is_astray(lone):
                return
            self._lone.append(lone)
        elif self._can_spare(ping, clocks):
            self._counters["pings_spared"] += 1
            return
        sensors, sent_us = [s.sensor for s in sightings], zero_us + round(1e6 * ping.time_s)
        flights, noise = self.beacons.flights_s(sightings)
        shown = [
            1e-6 * (s.time_us - ensemble.bases_us[clock] - sent_us) + s.delay_s
            for s, clock in zip(sightings, clocks.tolist(), strict=True)
        ]
        factors = np.maximum(self.noise[sensors], 1.0)
        variances = np.square([s.sigma_s for s in sightings]) * factors
        noise[np.diag_indices(len(noise))] += variances
        kept, time_s = np.arange(len(sightings)), 1e-6 * (sent_us - zero_us)
        if len(set(clocks.tolist())) > 1:
            if self._has_lost_touch(clocks, time_s):
                return
            ensemble.predict(time_s)
            whole = ensemble.compare(clocks, time_s + flights, flights, shown - flights, noise)
            innovation, kept, squares = whole.without_misses(_GATE_SIGMAS)
            has_lied = len(clocks) - len(kept) >= max(2, len(clocks) / 3)
            was_liar = self.beacons.is_liar(beacon)
            self.beacons.judge(beacon, has_lied)
            if not was_liar:
                self._note_misses(sightings, clocks, kept)
            is_refused = has_lied or was_liar or len(kept) < 2
            self._counters["pings_refused" if is_refused else "pings_used"] += 1
            if is_refused:
                return
            self._checks[sensors] += 1
            gains = np.maximum(1 / (self._checks[sensors] + 3), _LEAST_NOISE_STEP)
            self.noise[sensors] += gains * (
                np.fmin(squares, _MOST_SQUARE) * factors - self.noise[sensors]
            )
            self.pings.note_lateness(ping.came_s - time_s)
            ensemble.learn(innovation, clocks, kept, time_s)
        elif self.beacons.is_liar(beacon):
            return
        n, own = len(self.clocks), clocks[kept]
        offsets = ensemble.mean[own] + ensemble.mean[n + own] * (
            time_s + flights[kept] - ensemble.time_s
        )
        rests, weights = (
            (shown - flights * ensemble.flight_share)[kept] - offsets,
            1 / variances[kept],
        )
        variance = 1 / weights.sum() + ensemble.covariance[-1, -1] * flights[kept].mean() ** 2
        variance += ensemble.variance(int(own[0]), time_s)
        rest_s = float(rests @ weights / weights.sum())
        self.pings.remember(ping.name, Sent(sent_us, rest_s, variance, frozenset(own.tolist())))

    def _can_spare(self, ping: Ping, clocks: Integers) -> bool:
        """A spared ping is not remembered. So a stray could not be placed by it, and an arrival with
        no name could be taken for one of the ping beside it."""
        if ping.name[1] is None or self._rations.take(clocks, ping.time_s):
            return False
        latest = (own.strays[-1] for own in self.clocks if own.strays)
        return all(abs(self.now_s - stray.came_s) > _RECENT_S for stray in latest)

    def _has_lost_touch(self, clocks: Integers, time_s: float) -> bool:
        """After days with no beacon, or when all times start again, clocks must be found anew."""
        ensemble = self.ensemble
        lost = [c for c in clocks.tolist() if not ensemble.variance(c, time_s) < self._flight_s**2]
        if (
            ensemble.time_s - time_s > _REFOUNDING_S + 4 * self.pings.wait_s
            or len(lost) >= ensemble.members - 1 > 0
        ):
            self._found(int(clocks.min()))
            return True
        for clock in lost:
            self._dismiss(clock)
        return bool(lost)

    def _is_astray(self, lone: _Stray) -> bool:
        """Whether an arrival that no other joined is of a known ping: then it is late, or a miss."""
        clock, ensemble = self.clock_of[lone.sighting.sensor], self.ensemble
        if not (ensemble.is_member[clock] and ensemble.members > 1):
            return False
        base_us = ensemble.bases_us[clock]
        gaps = [
            (
                abs(1e-6 * (c.whole_us - base_us) + c.rest_s - ensemble.offset_s(clock, c.time_s)),
                c.time_s,
            )
            for c in self._candidates(clock, lone, 0)
        ]
        if not gaps:
            return False
        gap_s, time_s = min(gaps)
        if gap_s <= self._flight_s:
            self.pings.note_lateness(lone.came_s - time_s)
        elif not self.beacons.is_liar(lone.sighting.name[0]):
            self._miss(clock, lone.sighting, lone.came_s)
        return True

    def _note_misses(self, sightings: list[Sighting], clocks: Integers, kept: Integers) -> None:
        passed = set(clocks[kept].tolist()) if len(kept) > 1 else set()
        for clock, sighting in dict(zip(clocks.tolist(), sightings, strict=True)).items():
            if clock not in passed:
                self._miss(clock, sighting, self.now_s)
            elif (own := self.clocks[clock]).misses:
                own.misses, own.unplaced = [], 0
                own.strays.clear()

    def _miss(self, clock: int, sighting: Sighting, came_s: float) -> None:
        own = self.clocks[clock]
        own.misses.append(sighting.name[0])
        self._keep_stray(clock, sighting, came_s)
        if len(own.misses) >= (_DISMISSING if len(set(own.misses)) > 1 else _DISMISSING_ALONE):
            own.misses = []
            if self.ensemble.members > 1:
                self._dismiss(clock)


def _apart_s(one: Sighting, other: Sighting) -> float:
    return abs(1e-6 * (one.time_us - other.time_us) + one.delay_s - other.delay_s)
