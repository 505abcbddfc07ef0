"""Take the beacons' arrivals out of a report, and put the others on the ensemble's time."""

import math
from collections.abc import Sequence
from typing import Any

from msgspec.structs import astuple

from fusion_node.calibration.clocks.acquisition import UNLINKED
from fusion_node.calibration.clocks.keeper import MISSES_TO_DOUBT, Keeper
from fusion_node.calibration.clocks.pings import BeaconArrival
from fusion_node.calibration.clocks.wraps import WrapWatch
from fusion_node.config.network import Network
from fusion_node.model.dwell import Synchronised
from fusion_node.wire.messages import Arrivals

SHARED, HOLDING, WAITING, DOUBTED, STALE, SILENT = STATES = (
    "shared",
    "holding",
    "waiting",
    "doubted",
    "stale",
    "silent",
)
SHARED_STATUS = {"state": SHARED, "offset_s": 0.0, "rate_ppm": 0.0, "sigma_s": 0.0, "steps": 0}
# A clock holds while its deviation is below this many times its receiver's, by default.
_HOLDING_SIGMAS = 10.0
_SLACK_SIGMAS, _FARTHEST_SPANS = 6.0, 500.0


class Synchroniser:
    def __init__(self, network: Network, counters: dict[str, int]) -> None:
        settings = network.config.clocks
        self.keeper = Keeper(network, counters) if network.has_free_clocks else None
        self._network, self._locates_beacons = network, settings.locate_beacons
        self.wrap_watch = WrapWatch()
        self._limits_s = [settings.sigma_max_s or _HOLDING_SIGMAS * s for s in network.sigmas_s]
        self._offsets_s = [
            m / network.speed_mps for m in network.path_offsets_m(network.positions_m)
        ]
        self._farthest_m = (
            min(network.world.reach_m + network.span_m, _FARTHEST_SPANS * network.span_m) * 2
        )
        # For each receiver whose clock is not holding, the times of its first and last report since.
        self._unsynchronised_us: dict[int, tuple[int, int]] = {}

    def split(
        self, sensor: int, report: Arrivals, now: float = math.nan
    ) -> tuple[Arrivals | None, Sequence[int]]:
        """Give the beacons' arrivals to the clocks, and return the corrected report and the indices of
        the targets' arrivals.

        The report is None if its clock is not synchronised. `now` is the node's own time.
        """
        stated = report
        if self.keeper and self._network.clock_of[sensor] != self._network.shared_clock:
            self.wrap_watch.note(sensor, report.time_us + round(1e6 * report.delays_s[0]))
            report = self.keeper.unwrapper.unwrapped(sensor, report, now)
        delays, fixed_m = report.delays_s, self._network.beacons_m
        places = report.beacon_positions_m or [None] * len(delays)
        emitters = report.emitters or [None] * len(delays)
        beacons = {
            k: place
            for k, (stated, emitter) in enumerate(zip(places, emitters, strict=True))
            if (place := stated or fixed_m.get(emitter or ""))
        }
        targets = [k for k in range(len(delays)) if self._locates_beacons or k not in beacons]
        if not (keeper := self.keeper):
            return report, targets
        clock, slack_s, own = keeper.clock_of[sensor], 0.0, self._network.sigmas_s[sensor]
        keeper.advance(sensor, report.time_us, max(delays), {emitters[k] for k in beacons})
        if keeper.ensemble.is_member.item(clock):
            last_s = keeper.time_s(clock, report.time_us, max(delays))
            slack_s = _SLACK_SIGMAS * (own + keeper.ensemble.sigma_s(clock, last_s))
        site_m = report.position_m or self._network.positions_m[sensor]
        for k, place in beacons.items():
            name = emitters[k], report.signals[k] if report.signals else None
            delay_s = delays[k] + self._offsets_s[sensor]
            sigma_s = report.sigma_s[k] if report.sigma_s else own
            # One wild report must not leave the filter certain of a wrong offset.
            sigma_s, is_near = max(sigma_s, own / 100), math.dist(site_m, place) < self._farthest_m
            if not is_near or sigma_s > 1e4 * own:
                continue
            is_moving = places[k] is not None
            keeper.add(
                BeaconArrival(
                    sensor, name, report.time_us, delay_s, sigma_s, site_m, place, is_moving
                ),
                slack_s,
            )
        time_s = (
            keeper.time_s(clock, report.time_us, delays[-1])
            if keeper.ensemble.is_member.item(clock)
            else 0.0
        )
        if self.state(sensor, time_s) not in (SHARED, HOLDING):
            since_us = self._unsynchronised_us.get(sensor, (report.time_us,))[0]
            self._unsynchronised_us[sensor] = since_us, report.time_us
            return None, targets
        self._unsynchronised_us.pop(sensor, None)
        if not targets:
            return report, targets
        return self._corrected(keeper, sensor, report, stated, time_s), targets

    def _corrected(
        self, keeper: Keeper, sensor: int, report: Arrivals, stated: Arrivals, time_s: float
    ) -> Arrivals | None:
        """Return the report on the ensemble's time, with the clock's variance added to its sigmas; or
        None if its time would overflow."""
        ensemble, clock = keeper.ensemble, keeper.clock_of[sensor]
        shift_s = ensemble.offset_s(clock, keeper.time_s(clock, report.time_us, 0.0))
        whole_us, pace = round(1e6 * shift_s), 1 / (1 + ensemble.rate(clock))
        rest_s, variance = shift_s - 1e-6 * whole_us, ensemble.variance(clock, time_s)
        corrected = Synchronised(*astuple(report))
        corrected.stated, corrected.speed_share = stated, 1 / ensemble.flight_share
        corrected.reference_us = self._reference_us(keeper, time_s)
        corrected.time_us -= ensemble.bases_us[clock] + whole_us
        corrected.delays_s = [pace * delay - rest_s for delay in report.delays_s]
        # Excess noise in a receiver's beacon arrivals, as from an error of its site, is in its targets' too.
        noise = keeper.noise.factor(sensor)
        sigmas = report.sigma_s or [self._network.sigmas_s[sensor]] * len(report.delays_s)
        corrected.sigma_s = [math.sqrt(noise * sigma * sigma + variance) for sigma in sigmas]
        return corrected if abs(corrected.time_us) + abs(corrected.reference_us) < 2**62 else None

    def _reference_us(self, keeper: Keeper, time_s: float) -> int:
        """Return what the reference clock shows more than the ensemble's time."""
        clock = self._network.reference_clock
        return keeper.ensemble.bases_us[clock] + round(
            1e6 * keeper.ensemble.offset_s(clock, time_s)
        )

    def state(self, sensor: int, time_s: float) -> str:
        """Return which of STATES a receiver's clock is in at this time."""
        if not (keeper := self.keeper):
            return SHARED
        clock = keeper.clock_of[sensor]
        if not keeper.ensemble.is_member.item(clock):
            return WAITING
        if clock == self._network.shared_clock:
            return SHARED
        if len(keeper.clocks[clock].misses) >= MISSES_TO_DOUBT:
            return DOUBTED
        if keeper.ensemble.sigma_s(clock, time_s) > self._limits_s[sensor]:
            return STALE
        return HOLDING if keeper.ensemble.members > 1 else WAITING

    def status(self, sensor: int, is_silent: bool = False) -> dict[str, Any]:
        """Return a clock's entry in the node's status, with its offset and rate against the reference
        clock.

        Only the caller can tell that a receiver is silent, since the ensemble's time stops when all of
        them are.
        """
        if not (keeper := self.keeper):
            return SHARED_STATUS
        ensemble = keeper.ensemble
        clock = keeper.clock_of[sensor]
        other = self._network.reference_clock
        now_s, steps = keeper.now_s, keeper.clocks[clock].steps
        if (state := self.state(sensor, now_s)) == WAITING:
            return dict.fromkeys(SHARED_STATUS) | {"state": state, "steps": steps}
        if is_silent and state != SHARED:
            state = SILENT
        offset_s = ensemble.offset_s(clock, now_s) - ensemble.offset_s(other, now_s)
        return {
            "state": state,
            "offset_s": offset_s + 1e-6 * (ensemble.bases_us[clock] - ensemble.bases_us[other]),
            "rate_ppm": 1e6 * (ensemble.rate(clock) - ensemble.rate(other)),
            "sigma_s": ensemble.sigma_s(clock, now_s),
            "steps": steps,
        }

    def troubles(self, least_s: float) -> dict[int, str]:
        """Return, by receiver, why its clock has not been synchronised for `least_s` or longer.

        The reasons are those of `acquisition`, and the states DOUBTED and STALE.
        """
        found = {}
        for sensor, (first_us, last_us) in self._unsynchronised_us.items():
            assert self.keeper
            clock, state = self.keeper.clock_of[sensor], self.state(sensor, self.keeper.now_s)
            if abs(last_us - first_us) >= 1e6 * least_s and state not in (SHARED, HOLDING):
                is_alone = self.keeper.ensemble.is_member[clock]
                if state != WAITING:
                    found[sensor] = state
                elif is_alone:
                    found[sensor] = UNLINKED
                else:
                    found[sensor] = self.keeper.clocks[clock].reason
        return found
