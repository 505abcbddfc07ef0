"""The Python side of the tracker: scans go in, and track messages and assignments come out."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import count, repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fusion_node.config.network import Network
from fusion_node.config.schema import Tracking
from fusion_node.initiation.known_clutter import KnownClutter
from fusion_node.model.assignments import Assignment, Followed
from fusion_node.model.links import Links, digest_of
from fusion_node.model.records import MOST_LINKS, blank_scan, sensor_table
from fusion_node.model.scan import Scan, pack
from fusion_node.model.zones import ZoneNames, as_bytes, write_zones
from fusion_node.numerics.arrays import Floats, Integers, Saved
from fusion_node.numerics.jit import bound
from fusion_node.numerics.records import Records
from fusion_node.tracking.clock import LATE_US
from fusion_node.tracking.follow import MOST_ASSIGNMENTS, follow_scans
from fusion_node.tracking.memory import restore_arrays, saved_arrays
from fusion_node.tracking.order import Restart, ScanOrder
from fusion_node.tracking.records import LIFE, AssignmentRecord, Claim, Memory, Message, TrackState
from fusion_node.tracking.survey import survey
from fusion_node.wire.messages import MAX_DELAYS, VERSION, Track

# A track is never widened beyond this share of the network's span.
_WIDEST_SPANS = 0.02
# A settled track knows a path to about this share of one echo's noise.
_TRACK_SIGMAS = 0.1
# Beyond what one scan can give, the room that lets one call of the kernel take many.
_SPARE_MESSAGES, _SPARE_ASSIGNMENTS = 1024, 16_384
_MOST_NAMES = 32_768  # beyond these, those that no track has are forgotten
_TOTALS = "started", "confirmed", "refused", "cut", "unsound"


def first_memory(network: Network) -> Records[Memory]:
    """That of a tracker which has seen nothing."""
    memories, config = Memory.untouched_zeros(), network.config
    memory = memories[0]
    memory.speed_max, memory.climb_max, memory.acceleration_max = network.motion
    memory.speed_min, memory.known_height = config.targets.speed_min_mps, network.known_height_m
    memory.coast, memory.learns = (config.tracking or Tracking()).coast_s, config.association.learn
    memory.has_notch = any(sensor.rate_notch_mps for sensor in config.sensors)
    memory.is_mixed = network.has_angles or network.has_own_delays
    memory.clutter.density, memory.clutter.rate_span = network.clutter
    memory.clutter.memory = LIFE.memory_coasts * memory.coast
    write_zones(memory.zones, network)
    return memories


def _ids_in(ids: Sequence[str], feeders: bytes) -> tuple[str, ...]:
    """In the config's order. The last of the tracker's sensors, which states heights, has no id."""
    return tuple(ids[i] for i in sorted(np.frombuffer(feeders, np.int64)) if 0 <= i < len(ids))


class JournalPage(NamedTuple):
    """What one call of the kernel has done."""

    zero_us: int  # from which the updates' times count
    updates: NDArray[np.void]  # as `model.updates` has them
    echoes: NDArray[np.void]
    messages: list[Track]
    # For each message; see `Message`.
    serials: Integers
    passing_covariances: Floats


class Tracker:
    """The same scans in the same order give the same tracks, however they come batched."""

    def __init__(self, links: Links, counters: dict[str, int], run: int = 0) -> None:
        network = links.network
        tracking = network.config.tracking or Tracking()
        # Both are for the caller to take. There are assignments only after `give_assignments`.
        self.messages: list[Track] = []
        self.assignments: list[Assignment] = []
        self._pages: list[JournalPage] | None = None  # None while it keeps no journal
        self.numbering = run  # the run in which its numbers began
        self.seq: Iterator[int] = count()
        self._links, self._counters, self._run = links, counters, run
        self._order = ScanOrder(tracking.coast_s, counters)
        self.add, self._clock = self._order.add, self._order.clock
        self.wait_for_frames = self._clock.wait_for_frames
        self._latest: dict[int, Track] = {}

        self._names: dict[float, str] = {}  # that detections have carried, by their digests
        self._memories, self._sensors = first_memory(network), sensor_table(network)
        self._memory, self._tracks = self._memories[0], TrackState.zeros(tracking.max_tracks)
        messages = Message.zeros(tracking.max_tracks + _SPARE_MESSAGES)
        assignments = AssignmentRecord.zeros(MOST_ASSIGNMENTS + _SPARE_ASSIGNMENTS)
        claims = Claim.zeros(len(network.ids) * MAX_DELAYS)
        tables = self._memories, blank_scan(network), self._tracks, self._sensors, claims
        self._arguments = (*tables, messages, assignments)
        self._kernel = bound(follow_scans, *pack([], 0), (0, 0, 0), *self._arguments)
        # These plain views are many times quicker to read than the records.
        self._counts = self._memories[[*_TOTALS, "messages", "assignments"]]
        self._heads = messages[["number", "is_end", "scan", "time", "probability", "emitter"]]
        self._means, self._covariances = messages["mean"], messages["covariance"]
        self._feeders = np.asarray(messages)["sensors"].view(f"V{8 * MOST_LINKS}")[:, 0]
        self._zones = ZoneNames(network) if network.zones else None
        self._standings = as_bytes(np.asarray(messages)["standing"])
        self._ids_of = lru_cache(_MOST_NAMES // 8)(partial(_ids_in, network.ids))
        self._messages, self._assignments = np.asarray(messages), np.asarray(assignments)
        journal = np.asarray(self._memories)["journal"]
        self._journal = journal["updates"][0], journal["echoes"][0]
        self._journal_counts = journal[["update_count", "echo_count"]]
        self._counted = [0] * len(_TOTALS)  # the kernel's totals, as far as the counters have them

    @property
    def numbered(self) -> int:
        """The highest number that a track has had."""
        return self._counted[_TOTALS.index("confirmed")]

    @property
    def usual_step_s(self) -> float:
        """Between its latest scans."""
        return 1e-6 * self._clock.step_us

    @property
    def latest(self) -> Iterable[Track]:
        """Each live track's last message."""
        return self._latest.values()

    def give_assignments(self) -> None:
        """From now on, say of every scan which detections each track took."""
        self._memory.gives_assignments = True

    def keep_journal(self) -> None:
        """From now on, note each track's updates with their echoes."""
        self._memory.journal.is_kept, self._pages = True, []

    def take_journal(self) -> list[JournalPage]:
        """The pages since the last call."""
        pages, self._pages = self._pages or [], []
        return pages

    @property
    def live_serials(self) -> set[int]:
        """Of all its tracks, tentative ones too."""
        return set(self._live_tracks()["serial"].tolist())

    @property
    def height_bias_sigma_m(self) -> float:
        """Of the part of a stated height's error that lasts, as far as it has been learnt."""
        return float(self._sensors["sigma"][-1])

    def follow(self, *more: Scan) -> None:
        """Take the scans that are due, and then these."""
        self._follow_runs(self._order.take(more))

    def follow_parts(self, parts: list[Scan]) -> Followed:
        """As `follow`, for the reports of a frame whose review is to come."""
        earlier = len(self.assignments)
        self.follow(*parts)
        own = self.assignments[earlier:]
        if not self._memory.gives_assignments:
            self.assignments.clear()
        return Followed(own, self._tracks["position"])

    def flush(self) -> None:
        """Take the scans that wait for an earlier dwell too."""
        self._order.stop_waiting()
        self.follow()

    def finish(self) -> None:
        """Take all that waits, and end every track."""
        self._order.stop_waiting()
        self._follow_runs(self._order.take(is_last=True))
        self._end(True)

    def let_coast(self, idle_s: float) -> None:
        """End the tracks that have coasted too long, where the reports have gone on for this long
        since the last scan without giving another."""
        if idle_s <= 1e-6 * LATE_US:
            return
        self.flush()
        clock, tracks = self._clock, self._live_tracks()
        now_s = 1e-6 * (clock.now_us - clock.zero_us) + idle_s
        if (is_over := now_s - tracks["updated_at"] > tracks["coast"]).any():
            self._end(is_over)

    def allow_for(self, step: float) -> None:
        """The tracks have followed measurements that were off by so many sigmas, so make them less sure."""
        self.follow()  # or the result would depend on where the caller's batch has ended
        network = self._links.network
        spreads = self._live_tracks()["modes"]["states"]["covariance"]
        variances = np.trace(spreads[:, 0, :3, :3], axis1=1, axis2=2)
        most = np.maximum((_WIDEST_SPANS * network.span_m) ** 2 / variances, 1.0)
        gains = np.sqrt(np.minimum(1 + (step / _TRACK_SIGMAS) ** 2, most))[:, None, None, None]
        spreads[..., :3, :] *= gains
        spreads[..., :, :3] *= gains

    def share_clutter(self, known: KnownClutter, time_us: int) -> None:
        self.follow()  # or the map would depend on where the caller's batch has ended
        known.renew(time_us, self._memory.clutter, self._sensors)

    def survey(self) -> dict[str, list[Any]]:
        """Any thread may ask. It only reads, and a cell that changes meanwhile does no harm."""
        return survey(self._links.network, self._memories, self._sensors)

    def saved(self) -> Saved:
        return saved_arrays(self._memory, self._tracks, self._sensors) | {
            "numbering": self.numbering,
            "numbered": self.numbered,
            "clock": self._clock.saved(),
            "latest": msgspec.msgpack.encode(list(self._latest.values())),
        }

    def restore(self, saved: Saved, kept: dict[int, int], keeps_tracks: bool) -> None:
        """Tracks that cannot go on get their ends."""
        self.numbering = saved["numbering"]
        if keeps_tracks:
            self._clock.restore(saved["clock"])
            restore_arrays(saved, kept, self._memory, self._tracks, self._sensors, self._clock)
        self.number_from(saved["numbered"])
        live, node = set(self._live_tracks()["number"].tolist()), self._links.network.config.node.id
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
        self._memory.confirmed = max(numbered, self.numbered)
        self._counted = list(self._counts.item()[: len(_TOTALS)])

    def _live_tracks(self) -> Records[TrackState]:
        return self._tracks[: self._memory.count]

    def _end(self, is_over: bool | np.ndarray) -> None:
        """An empty scan makes the kernel write the last messages of the tracks that are over."""
        self._live_tracks()["is_over"] |= is_over
        self._follow([Scan(self._links, self._clock.now_us)])

    def _follow_runs(self, runs: Iterable[list[Scan] | Restart]) -> None:
        for run in runs:
            if isinstance(run, Restart):
                self._end(True)
                self._memory.clutter.weighed_at = 0.0
            elif run:
                self._follow(run)

    def _follow(self, scans: list[Scan]) -> None:
        for scan in scans:
            if scan.names:
                self._names.update(
                    (digest_of(name), name) for name in scan.names if name is not None
                )
        (values, fixes), start = pack(scans, self._clock.zero_us), (0, 0, 0)
        while start[0] < len(scans):
            start = self._kernel(values, fixes, start, *self._arguments)
            *totals, messages, assignments = self._counts.item()
            if totals != self._counted:
                for name, total, counted in zip(_TOTALS, totals, self._counted, strict=True):
                    self._counters[f"tracks_{name}"] += total - counted
                self._counted = totals
            if messages:
                self._add_messages(messages, scans)
            if self._pages is not None:
                self._pages.append(self._journal_page(messages))
            if assignments:
                rows = self._assignments[:assignments].tolist()
                self.assignments += [Assignment(scans[k].time_us, *rest) for k, *rest in rows]
        if len(self._names) > _MOST_NAMES:
            live = set(self._live_tracks()["emitter"].tolist())
            self._names = {digest: self._names[digest] for digest in live & self._names.keys()}

    def _journal_page(self, count: int) -> JournalPage:
        updates, echoes = (
            own[:size].copy()
            for own, size in zip(self._journal, self._journal_counts.item(), strict=True)
        )
        written = self._messages[:count]
        return JournalPage(
            *(self._clock.zero_us, updates, echoes, self.messages[len(self.messages) - count :]),
            *(written["serial"].copy(), written["passing_covariance"].copy()),
        )

    def _add_messages(self, count: int, scans: list[Scan]) -> None:
        network, latest, zero_us = self._links.network, self._latest, self._clock.zero_us
        node, frame, zones = network.config.node.id, network.frame, self._zones
        for (number, is_end, place, time_s, probability, digest), mean, p, feeders, standing in zip(
            self._heads[:count].tolist(),
            self._means[:count].tolist(),
            self._covariances[:count].tolist(),
            self._feeders[:count].tolist(),
            self._standings[:count].tolist() if zones else repeat(b"", count),
            strict=True,
        ):
            if is_end:  # its last message repeats its last update
                last = latest.pop(number)
                self.messages.append(
                    replace(last, seq=next(self.seq), ended=True, probability=probability)
                )
                self._counters["tracks_ended"] += 1
                continue
            if (emitter := scans[place].emitter) is None:
                emitter = self._names.get(digest)
            if emitter is None and number in latest:
                emitter = latest[number].emitter
            latest[number] = message = Track(
                VERSION,
                node,
                self._run,
                next(self.seq),
                zero_us + round(1e6 * time_s),
                number,
                False,
                position := mean[:3],
                mean[3:],
                [p[0][:3], p[1][:3], p[2][:3]],
                p,
                frame.geodetic(position) if frame else None,
                emitter,
                probability,
                self.numbering,
                list(self._ids_of(feeders)),
                zones.of(standing, latest[number].zones if number in latest else ())
                if zones
                else [],
            )
            self.messages.append(message)
        self._counters["track_messages"] += count
