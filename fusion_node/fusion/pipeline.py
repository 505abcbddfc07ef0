"""Dwells in, estimates and tracks out: what the live node and `fusion-node solve` both run."""

from collections.abc import Sequence
from itertools import groupby

from fusion_node.calibration.sensors import SensorWatch
from fusion_node.calibration.timing.watch import TimingWatch
from fusion_node.config.network import NO_TRANSMITTER, Network
from fusion_node.filtering.velocity import VelocityFit
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.idle import idle_s
from fusion_node.fusion.locators.dwells import DwellLocator
from fusion_node.fusion.locators.emissions import EmissionLocator
from fusion_node.fusion.locators.frames import FrameLocator
from fusion_node.fusion.locators.locator import Context, Locator
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Dwell, Frame, Solved
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Saved
from fusion_node.tracking.tracker import Tracker
from fusion_node.wire.messages import Track

# What the watch finds takes effect after each so many dwells, or so much of their time. Batches end
# there, so that the estimates do not depend on how the dwells came batched.
_EPOCH_DWELLS, _EPOCH_US = 32, 1_000_000


class Pipeline:
    def __init__(self, network: Network, counters: Counters, run: int = 0) -> None:
        self._links, self._counters = Links(network), counters
        self.watch, self._velocities = SensorWatch(network), VelocityFit(network)
        self.timing = TimingWatch(self._links)
        self.tracker = Tracker(self._links, counters, run) if network.config.tracking else None
        self._context = context = Context(self._links, counters, self.watch, self.tracker, run)
        if self.tracker:
            context.track_seq = self.tracker.seq
        # By the transmitter of the dwells that each takes.
        self._locators: dict[int, Locator] = {
            radar.sensors[0]: DwellLocator(context, radar) for radar in network.radars
        }
        if not network.is_one_radar:
            self._locators[NO_TRANSMITTER] = (EmissionLocator if network.is_tdoa else FrameLocator)(
                context
            )
        self._only = next(iter(self._locators.values())) if len(self._locators) == 1 else None
        self._epoch_left = self._epoch_us = 0
        self._last_scanned: Dwell | None = None

    @property
    def best_batch(self) -> int:
        """So many dwells go through the solver in one call."""
        return self._epoch_left or _EPOCH_DWELLS

    def solve(self, dwells: list[Dwell]) -> Solved:
        """The estimates, in the dwells' order. A dwell that yields none gets its `failure`."""
        solved: Solved = []
        start = 0
        for k, dwell in enumerate(dwells):
            if self._epoch_left == 0 or abs(dwell.time_us - self._epoch_us) >= _EPOCH_US:
                solved += self._solve_batch(dwells[start:k]) if k else ()
                start, self._epoch_left, self._epoch_us = k, _EPOCH_DWELLS, dwell.time_us
                self._review(dwell)
            self._epoch_left -= 1
        return solved + self._solve_batch(dwells[start:])

    def take_tracks(self, is_last: bool = False, flushes: bool = False) -> list[Track]:
        """Follow what was solved since the last call. After the last, every track has ended.

        It is a step of its own, so that the estimates need not wait for it.
        """
        if self.tracker is None:
            return []
        self.tracker.finish() if is_last else self.tracker.flush() if flushes else self.tracker.follow()
        messages, self.tracker.messages = self.tracker.messages, []
        return messages

    def let_tracks_coast(self, sensors: Sequence[SensorLog], now: float) -> None:
        """End the tracks that no scan has come to end. Call it now and then, when no dwell waits."""
        if self.tracker:
            self._last_scanned = self._last_scanned or Dwell(0, {}, closed_at=now)
            # A scan of those latest reports may still be on its way through the join.
            waiting_s = 2 * self._links.network.config.input.join_timeout_s
            self.tracker.let_coast(idle_s(self._last_scanned, sensors) - waiting_s)

    def restore(
        self, biases: Saved, tracker: Saved | None, kept: dict[int, int], is_same_world: bool
    ) -> None:
        """`kept` gives the present index of each sensor that has not changed."""
        self.watch.restore(biases, kept)
        self._links.correct(self.watch.corrections_m)
        if self.tracker and tracker:
            self.tracker.restore(tracker, kept, is_same_world)

    def follow_on(self, earlier: "Pipeline") -> None:
        """Its messages continue the other's `seq`, in the same run."""
        self._context.next_seq = earlier._context.next_seq
        self._context.track_seq = earlier._context.track_seq
        if self.tracker:
            self.tracker.seq = self._context.track_seq
            self.tracker.number_from(self._counters["tracks_confirmed"])

    def _review(self, dwell: Dwell) -> None:
        if self.timing.has_work:
            self._review_timing(dwell)
        self.watch.review(dwell.time_us)
        old_m, new_m = self._links.biases_m, self.watch.corrections_m
        if new_m != old_m:
            if self.tracker and self.watch.joint:
                changes_m = {i: new_m.get(i, 0.0) - old_m.get(i, 0.0) for i in old_m | new_m}
                self.tracker.allow_for(changes_m)
            self._links.correct(new_m)

    def _review_timing(self, dwell: Dwell) -> None:
        known = set(self.timing.links_off)
        self.timing.review(dwell, bool(self.watch.settled_m or self.watch.noisy or self.watch.deaf))
        for link, lead_s in self.timing.links_off.items():
            if link not in known:
                self.watch.start_again()  # its wrong paths have passed for biases
                if self.tracker:
                    self.tracker.allow_for({link: lead_s * self._links.network.motion.speed_mps})

    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        if self._only:
            return self._locate(self._only, dwells)
        solved: Solved = []
        for transmitter, own in groupby(dwells, lambda dwell: dwell.transmitter):
            solved += self._locate(self._locators[transmitter], list(own))
        return solved

    def _locate(self, locator: Locator, dwells: list[Dwell]) -> Solved:
        if self.timing.has_work:
            for dwell in dwells:
                self.timing.screen(dwell)
        solved, counters = locator.locate(dwells), self._counters
        for dwell in dwells:
            if dwell.estimates:
                dwell.failure = None
                counters["dwells_solved"] += 1
            elif dwell.failure == "no_detection":
                counters["dwells_empty"] += 1
            else:
                count_loss(counters, "dwells_dropped", dwell.failure or "degenerate")
        counters["estimates_published"] += len(solved)
        if locator.has_rates:
            self._add_velocities(locator, solved)
        self.watch.offer(trusted := locator.trusted(solved))
        if self.timing.has_work and dwells:
            self.timing.offer(dwells[0].transmitter, trusted)
        if self.tracker:
            estimates, start = [each.estimate for each in solved], 0
            for dwell in dwells:
                own, start = estimates[start : start + dwell.estimates], start + dwell.estimates
                if dwell.is_out_of_time:
                    counters["looks_out_of_time"] += 1
                elif scan := locator.show(dwell, own):
                    self.tracker.add(scan, dwell.waits_for_us)
                    self._last_scanned = dwell
                elif isinstance(dwell, Frame):  # whose locator has shown it already
                    self._last_scanned = dwell
        return solved

    def _add_velocities(self, locator: Locator, solved: Solved) -> None:
        pairs, index = [], self._links.index
        for each in solved:
            dwell, estimate = each.dwell, each.estimate
            used = ((index[e.sensor], e.index) for e in estimate.measurements if not e.outlier)
            rated = {
                i: k
                for i, k in used
                if (rates := dwell.reports[i].rates_mps) and rates[k] is not None
            }
            if rated:
                pairs.append((each.to_revise(), locator.scan_of(dwell, rated)))
        if pairs:
            self._velocities.add_velocities(pairs)
