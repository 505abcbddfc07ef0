"""Keep every clock: admit it, learn it from each ping, and dismiss it when it stops foreseeing them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.clocks.acquisition import (
    AMBIGUOUS,
    UNHEARD,
    UNLINKED,
    Candidate,
    acquire,
)
from fusion_node.calibration.clocks.attendance import Attendance
from fusion_node.calibration.clocks.beacons import Beacons
from fusion_node.calibration.clocks.deadlocks import Splits, Stall
from fusion_node.calibration.clocks.ensemble import Ensemble, Line
from fusion_node.calibration.clocks.noise import Noise
from fusion_node.calibration.clocks.pings import Ping, Pings, Rations, Sent, Sighting
from fusion_node.calibration.clocks.wraps import Unwrapper
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Integers, Saved

_GATE_SIGMAS = 4.5  # a sound arrival misses it once in 150,000 times
# Misses in a row: those that withhold a clock, those of two beacons that dismiss it, and those of one.
DOUBTING, _DISMISSING, _DISMISSING_ALONE = 2, 3, 5
# A clock that waits keeps its latest arrivals, thinned to span some seconds.
_KEPT_STRAYS, _STRAY_GAP_S, _RECENT_S, _FEWEST_RECENT = 192, 0.03, 6.0, 8
_TRY_EVERY_S, _MOST_LONE = 0.25, 4096
_REFOUNDING_STRAYS, _REFOUNDING_S = 16, 6.0


class _Stray(NamedTuple):
    sighting: Sighting
    flight_s: float
    came_s: float  # the ensemble's time when it came


@dataclass(slots=True)
class Clock:
    receivers: int = 0
    steps: int = 0
    was_member: bool = False
    disorder_s: float = 0.0  # how much earlier or later than the others' its arrivals came
    reason: str = UNHEARD  # why it is no member
    misses: list[str | None] = field(default_factory=list)  # the beacons that it has just missed
    strays: deque[_Stray] = field(default_factory=lambda: deque(maxlen=_KEPT_STRAYS))
    # Its strays since the members last changed, or since it last tried to found an ensemble.
    unplaced: int = 0
    first_unplaced: Sighting | None = None
    unplaced_from_turn: int = 0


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
        self._attendance, self.noise = Attendance(self.clock_of), Noise(len(network.ids))
        self.unwrapper = Unwrapper(network)
        self._stall, self._splits = Stall(self.clock_of), Splits()
        if network.shared_clock is not None:
            self._found(network.shared_clock)

    def saved(self) -> Saved | None:
        if self.zero_us is None or max(map(abs, [self.zero_us, *self.ensemble.bases_us])) >= 2**63:
            return None
        saved = {
            "ensemble": self.ensemble.saved(),
            "times": (self.zero_us, self.now_s),
            "clock_of": self.clock_of,
            "clocks": [(clock.steps, len(clock.misses)) for clock in self.clocks],
            "noise": self.noise.saved(),
            "counters": self.unwrapper.saved(),
        }
        return saved if _is_sound(saved) else None

    def restore(self, saved: Saved, kept: dict[int, int], is_restart: bool) -> None:
        """`kept` gives the present index of each receiver that has not changed. While the node was
        down a clock may have stepped, so each is doubted until a beacon bears it out."""
        clocks = {saved["clock_of"][then]: self.clock_of[now] for then, now in kept.items()}
        if not (_is_sound(saved) and any(saved["ensemble"]["is_member"][then] for then in clocks)):
            return
        self.ensemble.restore(saved["ensemble"], clocks)
        self.zero_us, self.now_s = saved["times"]
        self.noise.restore(saved["noise"], kept)
        self.unwrapper.restore(saved.get("counters", []), kept)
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

    def advance(self, sensor: int, time_us: int, last_s: float, beacons: set[str | None]) -> None:
        """A receiver reports arrivals, of these beacons among others, up to `last_s` after `time_us`."""
        clock, attendance = self.clock_of[sensor], self._attendance
        last_us = time_us + round(1e6 * last_s)
        if attendance.note_report(sensor, last_us):
            self.pings.limit_lateness(attendance.most_lateness_s())
        if not self.ensemble.is_member.item(clock):
            return
        if beacons and self.ensemble.members > 1:
            in_vain = self._stall.note(sensor, last_us, beacons, self.pings.wait_s)
            # One beacon that is known to lie is no reason to give the clocks up.
            if len(in_vain) > 1 or not all(map(self.beacons.is_liar, in_vain)):
                self._found(clock)
        time_s = self.time_s(clock, time_us, last_s)
        attendance.note_time(clock, time_s, self.now_s)
        if not self.now_s - self.pings.wait_s < time_s <= self.now_s:
            self._move_to(attendance.present_s())

    def _move_to(self, now_s: float) -> None:
        self.now_s = now_s
        for ping in self.pings.close(self.now_s):
            if self.zero_us is not None:  # else the ensemble has just been founded anew
                self._take(ping)
        if abs(self.now_s - self._tried_s) >= _TRY_EVERY_S and self.zero_us is not None:
            self._tried_s = self.now_s
            while self._lone and abs(self.now_s - self._lone[0].came_s) > 2 * self.pings.wait_s:
                if not self._is_astray(lone := self._lone.popleft()):
                    self._stall.excuse(lone.sighting.sensor)  # No other receiver heard that ping.
            for waiting in np.flatnonzero(~self.ensemble.is_member).tolist():
                self._try_to_admit(waiting)

    def add(self, sighting: Sighting, slack_s: float) -> None:
        clock = self.clock_of[sighting.sensor]
        flight_s = self.beacons.rough_flight_s(sighting)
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
            or _apart_s(sighting, own.first_unplaced or sighting) < _REFOUNDING_S * 0.9
        ):
            return True
        own.unplaced, members, rivals = 0, 0, 0
        for k, other in enumerate(self.clocks):
            if self._attendance.last_turns[k] < own.unplaced_from_turn:
                continue  # It has been silent all the while, and has no say.
            if self.ensemble.is_member[k]:
                members += other.receivers
            elif any(stray.sighting.name[0] == sighting.name[0] for stray in other.strays):
                rivals += other.receivers
        if rivals > members and (members or rivals > own.receivers):
            self._found(clock)
        return not self.ensemble.is_member[clock]

    def _found(self, clock: int) -> None:
        """Start afresh, with this clock as the only member."""
        network, self.zero_us, self.now_s = self._network, None, 0.0
        self.ensemble = Ensemble(len(self.clocks), network.shared_clock, network.is_sound)
        self._attendance = Attendance(self.clock_of)
        self.beacons.forget()
        self.pings.forget()
        self._lone.clear()
        for each in self.clocks:
            each.unplaced, each.was_member, each.disorder_s = 0, False, 0.0
            each.strays.clear()
        self._admit(clock, Line(0, 0.0, 0.0, 0.0, np.zeros((2, 2))))

    def _admit(self, clock: int, line: Line) -> None:
        self.ensemble.admit(clock, line)
        self._stall.clear()
        self._splits.clear()
        self._lone = deque(
            (s for s in self._lone if self.clock_of[s.sighting.sensor] != clock), _MOST_LONE
        )
        self.clocks[clock].was_member = True
        self.clocks[clock].strays.clear()
        self.clocks[clock].misses, self.clocks[clock].unplaced = [], 0

    def _dismiss(self, clock: int) -> None:
        self.ensemble.dismiss(clock)
        self._attendance.forget_time(clock)
        self._splits.clear()
        for each in self.clocks:  # They need time to be found by the members that are left.
            each.unplaced = 0

    def _keep_stray(self, clock: int, sighting: Sighting, came_s: float) -> None:
        own = self.clocks[clock]
        if not own.strays or _apart_s(sighting, own.strays[-1].sighting) >= _STRAY_GAP_S:
            flight_s = self.beacons.flights_s([sighting])[0].item()
            own.strays.append(_Stray(sighting, flight_s, came_s))
            if not own.unplaced:
                own.first_unplaced, own.unplaced_from_turn = sighting, self._attendance.turn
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
        found = self._acquire(clock, recent[::-1])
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
        own.disorder_s = disorder_s
        self.pings.expect_disorder(max(each.disorder_s for each in self.clocks))
        for sighting, flight_s, came_s in recent[::-1]:  # those whose pings are still open
            sent_s = self.time_s(clock, sighting.time_us, sighting.delay_s) - flight_s
            if sent_s > max(found.time_s + self._flight_s, self.now_s - self.pings.wait_s):
                self.pings.add(sighting, sent_s, _GATE_SIGMAS * sighting.sigma_s, came_s)

    def _acquire(self, clock: int, strays: list[_Stray]) -> Line | str:
        """Look where the clock says that its pings were sent. If they are not there it may show
        anything, as after a restart, but its arrivals still come when the others' do."""

        def line(trusts_clock: bool) -> Line | str:
            candidates = [
                candidate
                for number, stray in enumerate(strays)
                for candidate in self._candidates(clock, stray, number, trusts_clock)
            ]
            return acquire(candidates, self.ensemble.common_rate())

        found, (latest, _, came_s) = line(trusts_clock=True), strays[-1]
        gap_s = abs(self.time_s(clock, latest.time_us, latest.delay_s) - came_s)
        if isinstance(found, Line) or found == AMBIGUOUS or gap_s < self._offset_max_s / 2:
            return found
        found_by_coming = line(trusts_clock=False)
        return found_by_coming if isinstance(found_by_coming, Line) else found

    def _candidates(
        self, clock: int, stray: _Stray, number: int, trusts_clock: bool = True
    ) -> Iterator[Candidate]:
        """The pings of other clocks that it may belong to."""
        sighting, ensemble, zero_us = stray.sighting, self.ensemble, self.zero_us or 0
        pings = [p for p in self.pings.history.get(sighting.name, ()) if p.clocks != {clock}]
        reach_s = self._offset_max_s + self._flight_s

        def around(time_s: float) -> list[Sent]:
            return [p for p in pings if abs(1e-6 * (p.time_us - zero_us) - time_s) <= reach_s]

        expected_s = self.time_s(clock, sighting.time_us, sighting.delay_s) - stray.flight_s
        near = around(expected_s if trusts_clock else stray.came_s)
        if len(pings) == 1 and sighting.name[1] is not None:
            near = pings
        elif not near and self.clocks[clock].was_member:
            near = around(stray.came_s)
        rest_s = sighting.delay_s - stray.flight_s * ensemble.flight_share
        variance = sighting.sigma_s**2 * self.noise.factor(sighting.sensor)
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
        elif self._mends_split(ping, sightings):
            return
        elif self._can_spare(ping, clocks):
            self._stall.clear()
            self._counters["pings_spared"] += 1
            return
        sensors, sent_us = [s.sensor for s in sightings], zero_us + round(1e6 * ping.time_s)
        flights, noise = self.beacons.flights_s(sightings)
        shown = [
            1e-6 * (s.time_us - ensemble.bases_us[clock] - sent_us) + s.delay_s
            for s, clock in zip(sightings, clocks.tolist(), strict=True)
        ]
        variances = np.square([s.sigma_s for s in sightings]) * self.noise.factors(sensors)
        noise[np.diag_indices(len(noise))] += variances
        kept, time_s = np.arange(len(sightings)), 1e-6 * (sent_us - zero_us)
        if len(set(clocks.tolist())) > 1:
            if self._has_lost_touch(clocks, time_s):
                return
            ensemble.predict(time_s)
            try:
                whole = ensemble.compare(clocks, time_s + flights, flights, shown - flights, noise)
            except np.linalg.LinAlgError:  # Rounding has ruined the covariance.
                self._found(int(clocks.min()))
                return
            innovation, kept, squares = whole.without_misses(_GATE_SIGMAS)
            has_lied = len(clocks) - len(kept) >= max(2, len(clocks) / 3)
            was_liar = self.beacons.is_liar(beacon)
            self.beacons.judge(beacon, has_lied, time_s)
            if not was_liar:
                self._note_misses(sightings, clocks, kept)
            is_refused = has_lied or was_liar or len(kept) < 2
            self._counters["pings_refused" if is_refused else "pings_used"] += 1
            if is_refused:
                return
            self._stall.clear()
            self.noise.learn(sensors, squares)
            self.pings.note_lateness(ping.came_s - time_s)
            ensemble.learn(innovation, clocks, kept, time_s, self._attendance.is_present)
            if not ensemble.is_sound:
                self._found(int(clocks.min()))
                return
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

    def _mends_split(self, ping: Ping, sightings: list[Sighting]) -> bool:
        """If it shows that the members have split, dismiss all but the largest group."""
        groups = self._splits.note(ping.name[0], {s.sensor for s in sightings})
        if not groups:
            return False
        self._splits.clear()
        sent_us = (self.zero_us or 0) + 1e6 * ping.time_s
        earlier = self.pings.history.get(ping.name, ())
        if any(abs(sent.time_us - sent_us) < 1e6 * self._flight_s for sent in earlier):
            # The groups agree on the time, and one's arrivals only come too late to join the other's.
            self.pings.note_lateness(ping.came_s - ping.time_s)
            return False
        staying = {self.clock_of[sensor] for sensor in max(groups, key=len)}
        for clock in {self.clock_of[sensor] for group in groups for sensor in group} - staying:
            self._dismiss(clock)
        return True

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


def _is_sound(saved: Saved) -> bool:
    ensemble = saved["ensemble"]
    numbers = (
        *(saved["times"][1], saved["noise"]),
        *(ensemble[name] for name in ("mean", "covariance", "measured_s", "time_s")),
        *(ensemble["wander"][name] for name in ("intensities", "log_odds", "filters")),
    )
    return all(np.isfinite(each).all() for each in numbers)


def _apart_s(one: Sighting, other: Sighting) -> float:
    return abs(1e-6 * (one.time_us - other.time_us) + one.delay_s - other.delay_s)
