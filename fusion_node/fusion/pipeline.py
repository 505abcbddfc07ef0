"""Dwells in, estimates and tracks out: what the live node and `fusion-node solve` both run."""

from collections.abc import Sequence
from itertools import count, groupby
from typing import cast

from fusion_node.calibration.live import Calibration
from fusion_node.calibration.timing.watch import TimingWatch
from fusion_node.calibration.unknowns import changes_in_sigmas
from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.idle import idle_s
from fusion_node.fusion.locator import Locator
from fusion_node.fusion.searches.frames import FrameSearch
from fusion_node.fusion.searches.search import Context, Search
from fusion_node.fusion.sensors import SensorLog
from fusion_node.initiation.known_clutter import KnownClutter
from fusion_node.model.dwell import Dwell, Frame, Solved
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Saved
from fusion_node.tracking.tracker import Tracker
from fusion_node.wire.messages import Track

# What the watches find takes effect at the end of an epoch: so many dwells, or so much of their time.
# Batches end there, so that the estimates do not depend on how the dwells came batched.
_EPOCH_DWELLS, _EPOCH_US = 32, 1_000_000


class Pipeline:
    def __init__(self, network: Network, counters: Counters, run: int = 0) -> None:
        self._links, self._counters = Links(network), counters
        self.calibration, self.timing = Calibration(self._links), TimingWatch(self._links)
        self.tracker = Tracker(self._links, counters, run) if network.config.tracking else None
        self._track_seq = self.tracker.seq if self.tracker else count()
        self._clutter = KnownClutter(network)
        self._locator = Locator(Context(self._links, counters, run, self._clutter))
        searches = list(self._locator.searches.values())
        self._only_search = searches[0] if len(searches) == 1 else None
        self._epoch_left = self._epoch_us = 0
        self._last_scanned: Dwell | None = None
        self._covered = 0  # how many of the tracker's messages allow for calibration's doubt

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
                self._start_epoch(dwell)
            self._epoch_left -= 1
        return solved + self._solve_batch(dwells[start:])

    def take_tracks(self, is_last: bool = False, flushes: bool = False) -> list[Track]:
        """Follow what was solved since the last call. After the last, every track has ended.

        It is a step of its own, so that the estimates need not wait for it.
        """
        if self.tracker is None:
            return []
        if is_last:
            self.tracker.finish()
        elif flushes:
            self.tracker.flush()
        else:
            self.tracker.follow()
        self._cover_tracks()
        messages, self.tracker.messages, self._covered = self.tracker.messages, [], 0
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
        self.calibration.restore(biases, kept)
        self._links.correct(self.calibration.corrections)
        if self.tracker and tracker:
            self.tracker.restore(tracker, kept, is_same_world)

    def follow_on(self, earlier: "Pipeline") -> None:
        """Its messages continue the other's `seq`, in the same run."""
        self._locator.next_seq, self._track_seq = earlier._locator.next_seq, earlier._track_seq
        if self.tracker:
            self.tracker.seq = self._track_seq
            self.tracker.number_from(self._counters["tracks_confirmed"])

    def _start_epoch(self, dwell: Dwell) -> None:
        if self.timing.has_work:
            self._review_timing(dwell)
        if self.tracker and self._clutter.is_stale(dwell.time_us):
            self.tracker.share_clutter(self._clutter, dwell.time_us)
        if self.tracker:
            # The tracks so far get the old doubt, wherever the caller's batch has ended.
            self.tracker.follow()
            self._cover_tracks()
        self.calibration.review(dwell.time_us, self.tracker.latest if self.tracker else ())
        old, new = self._links.corrections, self.calibration.corrections
        if new is not old:
            if self.tracker and (changes := changes_in_sigmas(self._links.network, old, new)):
                self.tracker.allow_for(max(changes.values()))
            self._links.correct(new)

    def _review_timing(self, dwell: Dwell) -> None:
        known, calibration, network = (
            set(self.timing.links_off),
            self.calibration,
            self._links.network,
        )
        watch = calibration.watch
        self.timing.review(
            dwell, bool(calibration.corrections.paths_m or watch.noisy or watch.deaf)
        )
        for link, lead_s in self.timing.links_off.items():
            if link not in known:
                calibration.start_again()  # its wrong paths have passed for biases
                if self.tracker:
                    error_m = abs(lead_s) * network.motion.speed_mps
                    self.tracker.allow_for(error_m / network.sigmas_m[link])

    def _cover_tracks(self) -> None:
        if self.tracker:
            if self.calibration.covers_tracks:
                self.calibration.cover_tracks(self.tracker.messages[self._covered :])
            self._covered = len(self.tracker.messages)

    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        if self._only_search:
            return self._solve_run(self._only_search, dwells)
        solved: Solved = []
        for transmitter, own in groupby(dwells, lambda dwell: dwell.transmitter):
            solved += self._solve_run(self._locator.searches[transmitter], list(own))
        return solved

    def _solve_run(self, search: Search, dwells: list[Dwell]) -> Solved:
        """Locate dwells that have one search, and show them to the watches and the tracker."""
        is_timed = (
            self.timing.has_work and dwells and dwells[0].transmitter in self._links.network.groups
        )
        if sites_m := self._links.corrections.sites_m:
            for dwell in dwells:
                dwell.place_sensors(sites_m)
        if is_timed:
            for dwell in dwells:
                self.timing.screen(dwell)
        if isinstance(search, FrameSearch):
            frames = cast(list[Frame], dwells)
            solved = [each for frame in frames for each in self._locate_frame(search, frame)]
        else:
            solved = self._locator.locate(search, dwells)
        self._count(dwells, solved)
        trusted = search.trusted(solved)
        self._show_calibration(dwells, solved, trusted)
        if is_timed:
            if self._links.network.has_angles:
                trusted = list(filter(self.calibration.selection.is_of_paths, trusted))
            self.timing.offer(dwells[0].transmitter, trusted)
        if self.tracker:
            if search.overtakes_frames:
                self.tracker.wait_for_frames()
            for dwell in dwells:
                if dwell.is_out_of_time:
                    self._counters["looks_out_of_time"] += 1
                elif scan := search.scan_for_tracker(dwell):
                    self.tracker.add(scan, dwell.waits_for_us)
                    self._last_scanned = dwell
        return solved

    def _show_calibration(self, dwells: list[Dwell], solved: Solved, trusted: Solved) -> None:
        selection = self.calibration.selection
        selection.offer(dwells, trusted)
        if selection.pairs:
            selection.pairs.offer(solved)
        if solved and self.calibration.covers_fixes:
            self.calibration.cover_fixes(solved)

    def _locate_frame(self, search: FrameSearch, frame: Frame) -> Solved:
        """The tracks take their echoes first, so that only the rest need be searched."""
        parts, tracker = search.parts_of(frame), self.tracker
        if tracker is None or frame.is_out_of_time or frame.is_one_target:
            return self._locator.locate(search, [frame])
        solved = self._locator.locate(search, [frame], tracker.follow_parts(parts))
        self._last_scanned = frame
        tracker.follow(search.review_of(frame))
        return solved

    def _count(self, dwells: list[Dwell], solved: Solved) -> None:
        counters = self._counters
        for dwell in dwells:
            if dwell.estimates:
                dwell.failure = None
                counters["dwells_solved"] += 1
            elif dwell.failure == "no_detection":
                counters["dwells_empty"] += 1
            else:
                count_loss(counters, "dwells_dropped", dwell.failure or "degenerate")
        counters["estimates_published"] += len(solved)
