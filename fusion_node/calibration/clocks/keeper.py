"""Keep the clocks synchronised by the pings of beacons.

A ping is one emission of a beacon. The clocks whose offsets are known are the members of the ensemble,
a Kalman filter that each ping updates. A member whose arrivals keep missing the gate is dismissed. A
clock that is no member keeps its arrivals until they fit one offset and rate, and is then admitted. If
the ensemble itself has gone wrong, it restarts from a single clock.
"""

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
from fusion_node.calibration.clocks.attendance import ReportingClocks
from fusion_node.calibration.clocks.beacons import Beacons
from fusion_node.calibration.clocks.deadlocks import Splits, Stall
from fusion_node.calibration.clocks.ensemble import ClockLine, Ensemble
from fusion_node.calibration.clocks.noise import Noise
from fusion_node.calibration.clocks.pings import BeaconArrival, Ping, Pings, PingTime, RateLimiter
from fusion_node.calibration.clocks.wander import MOST_WANDER_S
from fusion_node.calibration.clocks.wraps import Unwrapper
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Integers, Saved

_GATE_SIGMAS = 4.5  # a good arrival misses it once in 150,000 times
# After this many gate misses in a row, a clock's arrivals are withheld from the fixes.
MISSES_TO_DOUBT = 2
# After this many it is dismissed from the ensemble. It takes more if one beacon may be at fault.
_MISSES_TO_DISMISS, _MISSES_TO_DISMISS_BY_ONE_BEACON = 3, 5
# A clock that is no member keeps its latest arrivals, thinned so that they span some seconds.
_MOST_UNMATCHED, _UNMATCHED_GAP_S = 192, 0.03
# To acquire it, those of the last seconds are used, and at least so many.
_RECENT_S, _FEWEST_RECENT = 6.0, 8
_ACQUIRE_EVERY_S, _MOST_LONE = 0.25, 4096
# After so many unmatched arrivals over so long, it may be the ensemble that is wrong.
_RESTART_ARRIVALS, _RESTART_S = 16, 6.0


class _Unmatched(NamedTuple):
    """A beacon's arrival that has not been matched with a ping of the members."""

    heard: BeaconArrival
    flight_s: float
    received_s: float  # the ensemble's time when it came


@dataclass(slots=True)
class Clock:
    """What is known of one clock beside its offset and rate, which are in the ensemble."""

    receivers: int = 0
    steps: int = 0
    was_member: bool = False
    disorder_s: float = 0.0  # how much earlier or later than the others' its arrivals came
    reason: str = UNHEARD  # why it is no member
    misses: list[str | None] = field(default_factory=list)  # the beacons that it has just missed
    unmatched: deque[_Unmatched] = field(default_factory=lambda: deque(maxlen=_MOST_UNMATCHED))
    # These count its unmatched arrivals since the members changed, or it tried to restart the ensemble.
    unmatched_count: int = 0
    first_unmatched: BeaconArrival | None = None
    unmatched_from_report: int = 0


class Keeper:
    def __init__(self, network: Network, counters: dict[str, int]) -> None:
        config, self.clock_of = network.config, network.clock_of
        self.clocks = [Clock() for _ in range(max(self.clock_of) + 1)]
        for clock in self.clock_of:
            self.clocks[clock].receivers += 1
        self.ensemble = Ensemble(len(self.clocks), network.shared_clock, network.is_sound)
        self.beacons, self._counters = Beacons(network), counters
        self._network, self._offset_max_s = network, config.clocks.offset_max_s
        # Arrivals that are this near in time may be of one ping. In a hall a signal's flight is far
        # shorter than a sound clock's wander.
        self._near_s = max(network.span_m / network.speed_mps, MOST_WANDER_S)
        self.pings = Pings(self._near_s, self._offset_max_s)
        self._rate_limiter = RateLimiter(len(self.clocks))
        self._lone: deque[_Unmatched] = deque(maxlen=_MOST_LONE)  # whose pings may yet close
        self.zero_us: int | None = None
        self.now_s = self._tried_s = 0.0
        self._reporting, self.noise = ReportingClocks(self.clock_of), Noise(len(network.ids))
        self.unwrapper = Unwrapper(network)
        self._stall, self._splits = Stall(self.clock_of), Splits()
        if network.shared_clock is not None:
            self._restart_with(network.shared_clock)

    def saved(self) -> Saved | None:
        """Return a copy of the state, or None if there is none yet or it cannot be stored."""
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
        return saved if _is_finite(saved) else None

    def restore(self, saved: Saved, kept: dict[int, int], is_restart: bool) -> None:
        """Take up a saved state. `kept` gives the present index of each receiver that has not changed.

        While the node was down a clock may have stepped. So after a restart each is doubted until it
        has passed the gate of a ping.
        """
        clocks = {saved["clock_of"][then]: self.clock_of[now] for then, now in kept.items()}
        if not (_is_finite(saved) and any(saved["ensemble"]["is_member"][then] for then in clocks)):
            return
        self.ensemble.restore(saved["ensemble"], clocks)
        self.zero_us, self.now_s = saved["times"]
        self.noise.restore(saved["noise"], kept)
        self.unwrapper.restore(saved.get("counters", []), kept)
        for then, now in clocks.items():
            own, (steps, misses) = self.clocks[now], saved["clocks"][then]
            own.steps, own.was_member = steps, True
            own.misses = [None] * (MISSES_TO_DOUBT if is_restart else misses)

    def time_s(self, clock: int, time_us: int, delay_s: float) -> float:
        """Convert a reading of this clock, `delay_s` after `time_us`, to seconds of the ensemble's
        time."""
        ensemble = self.ensemble
        if self.zero_us is None:
            self.zero_us = time_us + round(1e6 * delay_s)
        shown_s = 1e-6 * (time_us - ensemble.bases_us[clock] - self.zero_us) + delay_s
        return shown_s - ensemble.offset_s(clock, shown_s) / (1 + ensemble.rate(clock))

    def advance(self, sensor: int, time_us: int, last_s: float, beacons: set[str | None]) -> None:
        """Move the ensemble's time on by a receiver's report, whose last arrival is `last_s` after
        `time_us`. `beacons` names those that the report holds."""
        clock, reporting = self.clock_of[sensor], self._reporting
        last_us = time_us + round(1e6 * last_s)
        if reporting.note_report(sensor, last_us):
            self.pings.limit_lateness(reporting.most_lateness_s())
        if not self.ensemble.is_member.item(clock):
            return
        if beacons and self.ensemble.members > 1:
            unused = self._stall.note(sensor, last_us, beacons, self.pings.wait_s)
            # One beacon that is known to be faulty is no reason to restart the ensemble.
            if len(unused) > 1 or not all(map(self.beacons.is_faulty, unused)):
                self._restart_with(clock)
        time_s = self.time_s(clock, time_us, last_s)
        reporting.note_time(clock, time_s, self.now_s)
        if not self.now_s - self.pings.wait_s < time_s <= self.now_s:
            self._move_to(reporting.present_s())

    def _move_to(self, now_s: float) -> None:
        """Update by the pings that are complete at this time, and try to acquire the waiting clocks."""
        self.now_s = now_s
        for ping in self.pings.close(self.now_s):
            if self.zero_us is not None:  # else the ensemble has just restarted
                self._update_by_ping(ping)
        if abs(self.now_s - self._tried_s) >= _ACQUIRE_EVERY_S and self.zero_us is not None:
            self._tried_s = self.now_s
            while self._lone and abs(self.now_s - self._lone[0].received_s) > 2 * self.pings.wait_s:
                if not self._matches_closed_ping(lone := self._lone.popleft()):
                    self._stall.excuse(lone.heard.sensor)  # No other receiver heard that ping.
            for waiting in np.flatnonzero(~self.ensemble.is_member).tolist():
                self._try_to_admit(waiting)

    def add(self, heard: BeaconArrival, slack_s: float) -> None:
        """Put a member's arrival into its ping, or keep another clock's for its acquisition. `slack_s`
        is how far its time may be off."""
        clock = self.clock_of[heard.sensor]
        flight_s = self.beacons.rough_flight_s(heard)
        if self.ensemble.is_member.item(clock) or not self._stays_outside(clock, heard):
            heard_s = self.time_s(clock, heard.time_us, heard.delay_s)
            self.pings.add(heard, heard_s - flight_s, slack_s, self.now_s)

    def _stays_outside(self, clock: int, heard: BeaconArrival) -> bool:
        """Keep the arrival of a clock that is no member, and say whether it is still none.

        The ensemble restarts with this clock if it has no members, or if more receivers have long heard
        this beacon outside it than are in it.
        """
        own = self.clocks[clock]
        if not self.ensemble.members:
            self._restart_with(clock)
            return False
        self._keep_unmatched(clock, heard, self.now_s)
        if (
            own.unmatched_count < _RESTART_ARRIVALS
            or _apart_s(heard, own.first_unmatched or heard) < _RESTART_S * 0.9
        ):
            return True
        own.unmatched_count, members, rivals = 0, 0, 0
        for k, other in enumerate(self.clocks):
            if self._reporting.last_report_numbers[k] < own.unmatched_from_report:
                continue  # It has been silent all the while, and has no say.
            if self.ensemble.is_member[k]:
                members += other.receivers
            elif any(arrival.heard.name[0] == heard.name[0] for arrival in other.unmatched):
                rivals += other.receivers
        if rivals > members and (members or rivals > own.receivers):
            self._restart_with(clock)
        return not self.ensemble.is_member[clock]

    def _restart_with(self, clock: int) -> None:
        """Discard the ensemble, and start another with this clock as its only member."""
        network, self.zero_us, self.now_s = self._network, None, 0.0
        self.ensemble = Ensemble(len(self.clocks), network.shared_clock, network.is_sound)
        self._reporting = ReportingClocks(self.clock_of)
        self.beacons.forget()
        self.pings.forget()
        self._lone.clear()
        for each in self.clocks:
            each.unmatched_count, each.was_member, each.disorder_s = 0, False, 0.0
            each.unmatched.clear()
        self._admit(clock, ClockLine(0, 0.0, 0.0, 0.0, np.zeros((2, 2))))

    def _admit(self, clock: int, line: ClockLine) -> None:
        self.ensemble.admit(clock, line)
        self._stall.clear()
        self._splits.clear()
        self._lone = deque(
            (s for s in self._lone if self.clock_of[s.heard.sensor] != clock), _MOST_LONE
        )
        self.clocks[clock].was_member = True
        self.clocks[clock].unmatched.clear()
        self.clocks[clock].misses, self.clocks[clock].unmatched_count = [], 0

    def _dismiss(self, clock: int) -> None:
        self.ensemble.dismiss(clock)
        self._reporting.forget_time(clock)
        self._splits.clear()
        for each in self.clocks:  # They need time to be found by the members that are left.
            each.unmatched_count = 0

    def _keep_unmatched(self, clock: int, heard: BeaconArrival, received_s: float) -> None:
        own = self.clocks[clock]
        if not own.unmatched or _apart_s(heard, own.unmatched[-1].heard) >= _UNMATCHED_GAP_S:
            flight_s = self.beacons.flights_s([heard])[0].item()
            own.unmatched.append(_Unmatched(heard, flight_s, received_s))
            if not own.unmatched_count:
                own.first_unmatched = heard
                own.unmatched_from_report = self._reporting.report_number
            own.unmatched_count += 1
            if own.reason == UNHEARD:
                own.reason = UNLINKED

    def _try_to_admit(self, clock: int) -> None:
        """Admit a clock if its recent arrivals fit one offset and rate, and else note why they do not."""
        own, ensemble = self.clocks[clock], self.ensemble
        if not own.unmatched:
            return
        recent = [
            arrival
            for age, arrival in enumerate(reversed(own.unmatched))
            if age < _FEWEST_RECENT or _apart_s(arrival.heard, own.unmatched[-1].heard) < _RECENT_S
        ]
        found = self._acquire(clock, recent[::-1])
        if isinstance(found, str):
            own.reason = found
            return
        step_s = 1e-6 * (found.base_us - ensemble.bases_us[clock]) + found.offset_s
        step_s -= ensemble.offset_s(clock, found.time_s)
        if own.was_member and step_s**2 > _GATE_SIGMAS**2 * found.covariance[0, 0]:
            own.steps += 1
        # A table comes in the order of the clocks' own times, so its arrivals are early or late.
        self._admit(clock, found)
        latest, _, received_s = recent[0]
        disorder_s = abs(self.time_s(clock, latest.time_us, latest.delay_s) - received_s)
        self.pings.note_lateness(2 * min(abs(step_s), disorder_s))
        own.disorder_s = disorder_s
        self.pings.expect_disorder(max(each.disorder_s for each in self.clocks))
        for heard, flight_s, received_s in recent[::-1]:  # those whose pings are still open
            sent_s = self.time_s(clock, heard.time_us, heard.delay_s) - flight_s
            if sent_s > max(found.time_s + self._near_s, self.now_s - self.pings.wait_s):
                self.pings.add(heard, sent_s, _GATE_SIGMAS * heard.sigma_s, received_s)

    def _acquire(self, clock: int, unmatched: list[_Unmatched]) -> ClockLine | str:
        """Return the clock's offset and rate, or the reason why they are not found.

        Its pings are first sought where its own readings put them. A clock that has restarted may read
        anything, so they are then sought by when its arrivals were received.
        """

        def line(trusts_clock: bool) -> ClockLine | str:
            candidates = [
                candidate
                for number, arrival in enumerate(unmatched)
                for candidate in self._candidates(clock, arrival, number, trusts_clock)
            ]
            return acquire(candidates, self.ensemble.common_rate())

        found, (latest, _, received_s) = line(trusts_clock=True), unmatched[-1]
        gap_s = abs(self.time_s(clock, latest.time_us, latest.delay_s) - received_s)
        if isinstance(found, ClockLine) or found == AMBIGUOUS or gap_s < self._offset_max_s / 2:
            return found
        found_by_reception = line(trusts_clock=False)
        return found_by_reception if isinstance(found_by_reception, ClockLine) else found

    def _candidates(
        self, clock: int, arrival: _Unmatched, number: int, trusts_clock: bool = True
    ) -> Iterator[Candidate]:
        """Yield the offset that the clock would have for each ping that this arrival may belong to."""
        heard, ensemble, zero_us = arrival.heard, self.ensemble, self.zero_us or 0
        pings = [p for p in self.pings.history.get(heard.name, ()) if p.clocks != {clock}]
        reach_s = self._offset_max_s + self._near_s

        def around(time_s: float) -> list[PingTime]:
            return [p for p in pings if abs(1e-6 * (p.time_us - zero_us) - time_s) <= reach_s]

        expected_s = self.time_s(clock, heard.time_us, heard.delay_s) - arrival.flight_s
        near = around(expected_s if trusts_clock else arrival.received_s)
        if len(pings) == 1 and heard.name[1] is not None:
            near = pings
        elif not near and self.clocks[clock].was_member:
            near = around(arrival.received_s)
        rest_s = heard.delay_s - arrival.flight_s * ensemble.flight_share
        variance = heard.sigma_s**2 * self.noise.factor(heard.sensor)
        variance += (
            self.beacons.place_variance(heard) + ensemble.covariance[-1, -1] * arrival.flight_s**2
        )
        for ping in near:
            time_s, whole_us = 1e-6 * (ping.time_us - zero_us), heard.time_us - ping.time_us
            yield Candidate(
                number,
                heard.name[0],
                time_s,
                whole_us,
                rest_s - ping.rest_s,
                variance + ping.variance,
            )

    def _update_by_ping(self, ping: Ping) -> None:
        """Update the ensemble by a closed ping, and remember when that was sent."""
        ensemble, beacon, zero_us = self.ensemble, ping.name[0], self.zero_us or 0
        arrivals = [
            s for s in ping.arrivals.values() if ensemble.is_member.item(self.clock_of[s.sensor])
        ]
        clocks = np.array([self.clock_of[s.sensor] for s in arrivals], np.int64)
        if not arrivals:
            return
        if len(arrivals) == 1:
            lone = _Unmatched(
                arrivals[0], self.beacons.flights_s(arrivals)[0].item(), ping.received_s
            )
            if self._matches_closed_ping(lone):
                return
            self._lone.append(lone)
        elif self._resolves_split(ping, arrivals):
            return
        elif self._can_skip(ping, clocks):
            self._stall.clear()
            self._counters["pings_spared"] += 1
            return
        sensors, sent_us = [s.sensor for s in arrivals], zero_us + round(1e6 * ping.time_s)
        flights, noise = self.beacons.flights_s(arrivals)
        shown = [
            1e-6 * (s.time_us - ensemble.bases_us[clock] - sent_us) + s.delay_s
            for s, clock in zip(arrivals, clocks.tolist(), strict=True)
        ]
        variances = np.square([s.sigma_s for s in arrivals]) * self.noise.factors(sensors)
        noise[np.diag_indices(len(noise))] += variances
        kept, time_s = np.arange(len(arrivals)), 1e-6 * (sent_us - zero_us)
        if len(set(clocks.tolist())) > 1:
            if self._drops_diverged_clocks(clocks, time_s):
                return
            ensemble.predict(time_s)
            try:
                whole = ensemble.compare(clocks, time_s + flights, flights, shown - flights, noise)
            except np.linalg.LinAlgError:  # Rounding has ruined the covariance.
                self._restart_with(int(clocks.min()))
                return
            innovation, kept, squares = whole.without_outliers(_GATE_SIGMAS)
            has_misfit = len(clocks) - len(kept) >= max(2, len(clocks) / 3)
            was_faulty = self.beacons.is_faulty(beacon)
            self.beacons.judge(beacon, has_misfit, time_s)
            if not was_faulty:
                self._note_misses(arrivals, clocks, kept)
            is_refused = has_misfit or was_faulty or len(kept) < 2
            self._counters["pings_refused" if is_refused else "pings_used"] += 1
            if is_refused:
                return
            self._stall.clear()
            self.noise.learn(sensors, squares)
            self.pings.note_lateness(ping.received_s - time_s)
            ensemble.learn(innovation, clocks, kept, time_s, self._reporting.is_present)
            if not ensemble.is_valid:
                self._restart_with(int(clocks.min()))
                return
        elif self.beacons.is_faulty(beacon):
            return
        # The time of emission is the weighted mean of the arrivals, less their offsets and flights.
        n, own = len(self.clocks), clocks[kept]
        offsets = ensemble.mean[own] + ensemble.mean[n + own] * (
            time_s + flights[kept] - ensemble.time_s
        )
        rests = (shown - flights * ensemble.flight_share)[kept] - offsets
        weights = 1 / variances[kept]
        variance = 1 / weights.sum() + ensemble.covariance[-1, -1] * flights[kept].mean() ** 2
        variance += ensemble.variance(int(own[0]), time_s)
        rest_s = float(rests @ weights / weights.sum())
        self.pings.remember(ping.name, PingTime(sent_us, rest_s, variance, frozenset(own.tolist())))

    def _resolves_split(self, ping: Ping, arrivals: list[BeaconArrival]) -> bool:
        """Say whether this ping shows that the members have split, and if so dismiss all but the
        largest group."""
        groups = self._splits.note(ping.name[0], {s.sensor for s in arrivals})
        if not groups:
            return False
        self._splits.clear()
        sent_us = (self.zero_us or 0) + 1e6 * ping.time_s
        earlier = self.pings.history.get(ping.name, ())
        if any(abs(sent.time_us - sent_us) < 1e6 * self._near_s for sent in earlier):
            # The groups agree on the time, and one's arrivals only come too late to join the other's.
            self.pings.note_lateness(ping.received_s - ping.time_s)
            return False
        staying = {self.clock_of[sensor] for sensor in max(groups, key=len)}
        for clock in {self.clock_of[sensor] for group in groups for sensor in group} - staying:
            self._dismiss(clock)
        return True

    def _can_skip(self, ping: Ping, clocks: Integers) -> bool:
        """Say whether a ping may be skipped, because its clocks have had enough of late.

        A skipped ping is not remembered. So none is skipped while a clock is being acquired, nor one
        with no name, whose late arrivals could be taken for those of the next ping.
        """
        if ping.name[1] is None or self._rate_limiter.take(clocks, ping.time_s):
            return False
        latest = (own.unmatched[-1] for own in self.clocks if own.unmatched)
        return all(abs(self.now_s - arrival.received_s) > _RECENT_S for arrival in latest)

    def _drops_diverged_clocks(self, clocks: Integers, time_s: float) -> bool:
        """Dismiss the clocks whose sigma has outgrown the width of a ping, and say whether
        there were any.

        That happens after days with no beacon. If it is all of them, or time has gone far back, the
        ensemble restarts.
        """
        ensemble = self.ensemble
        lost = [c for c in clocks.tolist() if not ensemble.variance(c, time_s) < self._near_s**2]
        if (
            ensemble.time_s - time_s > _RESTART_S + 4 * self.pings.wait_s
            or len(lost) >= ensemble.members - 1 > 0
        ):
            self._restart_with(int(clocks.min()))
            return True
        for clock in lost:
            self._dismiss(clock)
        return bool(lost)

    def _matches_closed_ping(self, lone: _Unmatched) -> bool:
        """Say whether an arrival that no other joined belongs to a known ping. If so, it is noted as
        late or as a miss."""
        clock, ensemble = self.clock_of[lone.heard.sensor], self.ensemble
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
        if gap_s <= self._near_s:
            self.pings.note_lateness(lone.received_s - time_s)
        elif not self.beacons.is_faulty(lone.heard.name[0]):
            self._note_miss(clock, lone.heard, lone.received_s)
        return True

    def _note_misses(self, arrivals: list[BeaconArrival], clocks: Integers, kept: Integers) -> None:
        """Count a miss for each clock that the gate left out, and clear the misses of the others."""
        passed = set(clocks[kept].tolist()) if len(kept) > 1 else set()
        for clock, heard in dict(zip(clocks.tolist(), arrivals, strict=True)).items():
            if clock not in passed:
                self._note_miss(clock, heard, self.now_s)
            elif (own := self.clocks[clock]).misses:
                own.misses, own.unmatched_count = [], 0
                own.unmatched.clear()

    def _note_miss(self, clock: int, heard: BeaconArrival, received_s: float) -> None:
        own = self.clocks[clock]
        own.misses.append(heard.name[0])
        self._keep_unmatched(clock, heard, received_s)
        if len(own.misses) >= (
            _MISSES_TO_DISMISS if len(set(own.misses)) > 1 else _MISSES_TO_DISMISS_BY_ONE_BEACON
        ):
            own.misses = []
            if self.ensemble.members > 1:
                self._dismiss(clock)


def _is_finite(saved: Saved) -> bool:
    ensemble = saved["ensemble"]
    numbers = (
        *(saved["times"][1], saved["noise"]),
        *(ensemble[name] for name in ("mean", "covariance", "measured_s", "time_s")),
        *(ensemble["wander"][name] for name in ("intensities", "log_odds", "filters")),
    )
    return all(np.isfinite(each).all() for each in numbers)


def _apart_s(one: BeaconArrival, other: BeaconArrival) -> float:
    """Return the seconds between two arrivals on one clock."""
    return abs(1e-6 * (one.time_us - other.time_us) + one.delay_s - other.delay_s)
