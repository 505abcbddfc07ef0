"""The Python side of the tracker: its memory, the order of its scans, and its messages."""

import heapq
from collections import deque
from collections.abc import Iterator
from itertools import count
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from fusion_node.config.schema import Tracking
from fusion_node.model.links import Links
from fusion_node.model.records import MISS, blank_scan, sensor_table
from fusion_node.model.scan import Scan, pack
from fusion_node.numerics.arrays import Records, Saved
from fusion_node.tracking import records
from fusion_node.tracking.clock import LATE_US, Clock
from fusion_node.tracking.follow import follow_scans
from fusion_node.tracking.memory import restore_arrays, saved_arrays
from fusion_node.tracking.survey import survey
from fusion_node.wire.messages import MAX_DELAYS, VERSION, Track

_MOST_HELD, _WIDEST_SPANS = 8192, 0.02
# A settled track knows a path to about this share of one echo's noise.
_TRACK_SIGMAS = 0.1
UNCLAIMED = 0.0, 0.0, 0.0, MISS


class Tracker:
    """The same scans in the same order give the same tracks, however they come batched."""

    def __init__(self, links: Links, counters: dict[str, int], run: int = 0) -> None:
        network = links.network
        tracking = network.config.tracking or Tracking()
        self.messages: list[Track] = []  # for the caller to take
        self.tracks: Records = np.zeros(tracking.max_tracks, records.TRACK)
        # By sensor and index: what the tracks made of the echoes of a frame's parts.
        self.claims: Records = np.zeros((len(network.ids), MAX_DELAYS), records.CLAIM)
        self._links, self._counters, self._run = links, counters, run
        self.numbering = run  # the run in which its numbers began
        # The kernel's counts, as last read.
        self.numbered = self._started = self._refused = self._unsound = 0
        self._clock, self._order = Clock(tracking.coast_s), count()
        self.seq: Iterator[int] = count()
        self._held: list[tuple[int, int, Scan]] = []
        self._due: list[Scan] = []
        self._leaps: list[Scan] = []  # out of turn, until later scans show whether time has jumped
        self._coast_us = 1e6 * tracking.coast_s
        self._latest: dict[int, Track] = {}
        memory: Records = np.zeros(1, records.MEMORY)
        memory[["speed_max", "climb_max", "acceleration_max"]] = tuple(network.motion)
        memory["coast"], memory["known_height"] = tracking.coast_s, network.known_height_m
        memory["speed_min"] = network.config.targets.speed_min_mps
        memory["learns"] = network.config.association.learn
        memory["clutter"][["density", "rate_span"]] = network.clutter
        memory["clutter"]["memory"] = records.LIFE.memory_coasts * tracking.coast_s
        self._counts = memory[["count", "started", "confirmed", "refused", "unsound", "written"]]
        room = tracking.max_tracks + 1024
        self._out = np.empty((room, records.HEAD_COLUMNS)), np.empty((room, 7, 6))
        self._space = memory, blank_scan(network), self.tracks, sensor_table(network), self.claims

    def add(self, scan: Scan, waits_for_us: float) -> None:
        """Queue a scan, behind any dwell of that time which is still to come."""
        held = self._held
        if not held and scan.time_us <= waits_for_us:
            self._due.append(scan)
            return
        heapq.heappush(held, (scan.time_us, next(self._order), scan))
        while held and (held[0][0] <= waits_for_us or len(held) > _MOST_HELD):
            self._due.append(heapq.heappop(held)[2])

    def follow(self, *more: Scan) -> None:
        """Take the scans that are due, and then these."""
        scans, self._due = deque((*self._due, *more)), []
        run, clock = list[Scan](), self._clock
        while scans:
            scan = scans.popleft()
            if clock.is_in_turn(scan.time_us):
                if self._leaps:
                    self._drop_leaps()
                clock.advance(scan)
                run.append(scan)
                continue
            if self._leaps and scan.time_us < self._leaps[0].time_us - LATE_US:
                self._drop_leaps()
            self._leaps.append(scan)
            if clock.has_jumped(self._leaps):
                self._follow(run, clock.zero_us)
                scans.extendleft(reversed(self._leaps[2:]))
                run = self._jump()
        self._follow(run, clock.zero_us)

    def _drop_leaps(self) -> None:
        self._counters["looks_out_of_time"] += len(self._leaps)
        self._leaps = []

    def _jump(self) -> list[Scan]:
        """Move the clock to the first two scans that leapt, and return those that can be followed."""
        leaps, self._leaps, clock = self._leaps[:2], [], self._clock
        if clock.starts_again_at(leaps[-1].time_us):
            self._end_all()
            clock.start_again(leaps[-1].time_us)
            self._space[0]["clutter"]["weighed_at"] = 0.0
        clock.advance(leaps[-1])
        kept = [scan for scan in leaps if scan.time_us >= clock.zero_us - self._coast_us]
        self._counters["looks_out_of_time"] += len(leaps) - len(kept)
        return kept

    def let_coast(self, idle_s: float) -> None:
        """End the tracks that have coasted too long, where the reports have gone on for this long
        since the last scan without giving another."""
        if idle_s <= 1e-6 * LATE_US:
            return
        self.flush()
        clock, tracks = self._clock, self.tracks[: self._counts["count"][0]]
        now_s = 1e-6 * (clock.now_us - clock.zero_us) + idle_s
        if (is_over := now_s - tracks["located"] > tracks["coast"]).any():
            tracks["is_over"] |= is_over
            self._publish_ends()

    def allow_for(self, errors_m: dict[int, float]) -> None:
        """The tracks have followed these sensors' paths with these errors, so make them less sure."""
        sigmas_m = self._links.network.sigmas_m
        step = max(abs(error_m) / sigmas_m[i] for i, error_m in errors_m.items())
        spreads = self.tracks["modes"]["covariance"][: self._counts["count"][0]]
        variances = np.trace(spreads[:, 0, :3, :3], axis1=1, axis2=2)
        most = np.maximum((_WIDEST_SPANS * self._links.network.span_m) ** 2 / variances, 1.0)
        gains = np.sqrt(np.minimum(1 + (step / _TRACK_SIGMAS) ** 2, most))[:, None, None, None]
        spreads[..., :3, :] *= gains
        spreads[..., :, :3] *= gains

    def survey(self) -> dict[str, list[Any]]:
        """Any thread may ask. It only reads, and a cell that changes meanwhile does no harm."""
        return survey(self._links.network, self._space[0], self._space[3])

    def saved(self) -> Saved:
        memory, _, tracks, sensors, _ = self._space
        numbers = {"numbering": self.numbering, "numbered": self.numbered}
        latest = msgspec.msgpack.encode(list(self._latest.values()))
        return (
            saved_arrays(memory, tracks, sensors)
            | numbers
            | {"clock": self._clock.saved(), "latest": latest}
        )

    def restore(self, saved: Saved, kept: dict[int, int], keeps_tracks: bool) -> None:
        """Tracks that cannot go on get their ends."""
        memory, _, tracks, sensors, _ = self._space
        self.numbering = saved["numbering"]
        self.number_from(saved["numbered"])
        if keeps_tracks:
            self._clock.restore(saved["clock"])
            restore_arrays(saved, kept, memory, tracks, sensors, self._clock)
            self._started = memory["started"].item()
        live, node = (
            set(tracks["number"][: memory["count"].item()].tolist()),
            self._links.network.config.node.id,
        )
        for last in msgspec.msgpack.decode(saved["latest"], type=list[Track]):
            last = replace(last, node=node, run=self._run)
            if last.track in live:
                self._latest[last.track] = last
            else:
                self.messages.append(replace(last, seq=next(self.seq), ended=True))
                self._counters["tracks_ended"] += 1
                self._counters["track_messages"] += 1

    def number_from(self, numbered: int) -> None:
        """The next track to be confirmed gets a number above this."""
        self._space[0]["confirmed"] = self.numbered = max(numbered, self.numbered)

    def flush(self) -> None:
        """Take the scans that wait for an earlier dwell too."""
        held, self._held = sorted(self._held), []
        self.follow(*(scan for _, _, scan in held))

    def finish(self) -> None:
        """Take what is held, and end every track."""
        self.flush()
        if len(self._leaps) > 1:  # nothing has come that speaks against them
            self._follow(self._jump(), self._clock.zero_us)
        self._drop_leaps()
        self._end_all()

    def _end_all(self) -> None:
        self.tracks["is_over"][: self._counts["count"][0]] = True
        self._publish_ends()

    def _publish_ends(self) -> None:
        """An empty scan makes the kernel write the last messages of the tracks that are over."""
        self._follow([Scan(self._links, self._clock.now_us)], self._clock.zero_us)

    def _follow(self, scans: list[Scan], zero_us: int) -> None:
        values, at, index, counters = pack(scans, zero_us), 0, 0, self._counters
        while index < len(scans):
            at, index = follow_scans(values, at, index, *self._space, *self._out)
            _, started, confirmed, refused, unsound, written = self._counts.item()
            counters["tracks_started"] += started - self._started
            counters["tracks_confirmed"] += confirmed - self.numbered
            counters["tracks_refused"] += refused - self._refused
            counters["tracks_unsound"] += unsound - self._unsound
            self._started, self.numbered = started, confirmed
            self._refused, self._unsound = refused, unsound
            if written:
                self._publish(written, scans, zero_us)

    def _publish(self, written: int, scans: list[Scan], zero_us: int) -> None:
        network, latest = self._links.network, self._latest
        node, frame = network.config.node.id, network.frame
        heads, states = (array[:written].tolist() for array in self._out)
        for (number, ended, index, time_s, probability), (state, *p) in zip(
            heads, states, strict=True
        ):
            track, position, seq = int(number), state[:3], next(self.seq)
            if ended:  # its last message repeats its last update
                self.messages.append(
                    replace(latest.pop(track), seq=seq, ended=True, probability=probability)
                )
                self._counters["tracks_ended"] += 1
                continue
            if (emitter := scans[int(index)].emitter) is None and track in latest:
                emitter = latest[track].emitter
            latest[track] = Track(
                VERSION,
                node,
                self._run,
                seq,
                zero_us + round(1e6 * time_s),
                track,
                False,
                position,
                state[3:],
                [p[0][:3], p[1][:3], p[2][:3]],
                p,
                frame.geodetic(position) if frame else None,
                emitter,
                probability,
                self.numbering,
            )
            self.messages.append(latest[track])
        self._counters["track_messages"] += written
