"""The Python side of the tracker: its memory, the order of its looks, and its messages."""

import hashlib
import heapq
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.config.schema import Tracking
from fusion_node.filtering.engine import scene_of
from fusion_node.filtering.gaussian import BELIEF, STATE
from fusion_node.filtering.linear_model import CHANNEL
from fusion_node.model.rows import MOST_CHANNELS
from fusion_node.model.scans import Echoes, beam_row, table_of, tables_of
from fusion_node.numerics.arrays import Integers
from fusion_node.tracking import records
from fusion_node.tracking.clock import LATE_US, Clock, Verdict
from fusion_node.tracking.follow import follow_looks
from fusion_node.tracking.update import BELIEFS
from fusion_node.wire.messages import VERSION, Track

NO_BEAM = beam_row(None, (0.0, 0.0, 0.0))
_MOST_HELD, _WIDEST_SPANS = 8192, 0.02
_NO_OWNERS = np.zeros(0, np.int64)


class Look(NamedTuple):
    """What the sensors heard at one time, and the fixes that may start tracks."""

    time_us: int
    echoes: Echoes
    seeds: Sequence[float] = ()
    beam: Sequence[float] = NO_BEAM
    counts_silence: bool = True
    is_emission: bool = False  # whether all its echoes are one target's
    emitter: str | None = None


def _tag_of(look: Look) -> float:
    if look.emitter is None:
        return records.NAMELESS if look.is_emission else records.MANY
    digest = hashlib.blake2b(look.emitter.encode(errors="replace"), digest_size=6).digest()
    return 1.0 + int.from_bytes(digest)


class Tracker:
    """The same looks in the same order give the same tracks, however they come batched."""

    def __init__(self, network: Network, counters: dict[str, int], run: int = 0) -> None:
        tracking, motion = network.config.tracking or Tracking(), network.motion
        self.messages: list[Track] = []  # for the caller to take
        self._network, self._counters, self._run = network, counters, run
        self._clock, self._seq, self._order = Clock(tracking.coast_s), count(), count()
        self._held: list[tuple[int, int, Look]] = []
        self._doubted: Look | None = None
        self._coast_us = 1e6 * tracking.coast_s
        self._emitters: dict[int, str] = {}
        size, pairs = tracking.max_tracks, len(network.ids) if network.is_passive else 0
        limits = (*motion, tracking.coast_s, *network.echo_odds)
        self._settings = np.array([(*limits, 0, 0, 0, 0, 0, pairs)], records.SETTINGS)
        self._tracks = np.zeros(size, records.TRACK)
        self._tracks["slot"] = np.arange(size)
        self._beliefs = np.zeros((size, BELIEFS), BELIEF)
        room = 3 * size + 2048
        self._out = (
            np.empty((room, records.HEAD_COLUMNS)),
            np.empty((room, 6)),
            np.empty((room, 6, 6)),
        )
        self._arguments: tuple[Any, ...] = (
            *(self._settings, scene_of(network), self._tracks, self._beliefs),
            *(np.zeros((size, MOST_CHANNELS), np.int64), np.zeros((size, max(pairs, 1)))),
            *(np.zeros(MOST_CHANNELS, CHANNEL), np.zeros(2, BELIEF)),
            *(np.zeros((2, MOST_CHANNELS), np.int64), np.zeros((3, STATE, STATE)), *self._out),
        )

    def in_order(self, look: Look, waits_for_us: float) -> list[Look]:
        """The looks that are now due, when a dwell of that time is still to come."""
        held = self._held
        if not held and look.time_us <= waits_for_us:
            return [look]
        heapq.heappush(held, (look.time_us, next(self._order), look))
        due = []
        while held and (held[0][0] <= waits_for_us or len(held) > _MOST_HELD):
            due.append(heapq.heappop(held)[2])
        return due

    def follow(self, looks: Sequence[Look]) -> Integers:
        """Returns the owner of each echo: a track's number, less than zero for a tentative one, or zero."""
        owners, run = [], list[Look]()
        for look in looks:
            zero_us, verdict = self._clock.zero_us, self._clock.judge(look.time_us)
            if verdict is not Verdict.IN_TURN or self._doubted:
                owners.append(self._follow(run, zero_us))
                run = []
                self._settle_doubt(look, verdict, zero_us)
            if verdict is Verdict.DOUBTED:
                owners.append(np.zeros(look.echoes.echo_count, np.int64))
            else:
                run.append(look)
        last = self._follow(run, self._clock.zero_us)
        return np.concatenate([*owners, last]) if owners else last

    def _settle_doubt(self, look: Look, verdict: Verdict, old_zero_us: int) -> None:
        """Take the look that leapt if this one bears it out, and else count it."""
        doubted, self._doubted = self._doubted, look if verdict is Verdict.DOUBTED else None
        if verdict is Verdict.AFTER_RESET:
            self._end_all(old_zero_us)
        if doubted:
            is_borne_out = (
                verdict is not Verdict.IN_TURN and doubted.time_us - LATE_US <= look.time_us
            )
            if is_borne_out and doubted.time_us >= self._clock.zero_us - self._coast_us:
                self._follow([doubted], self._clock.zero_us)
            else:
                self._counters["looks_out_of_time"] += 1

    def widen(self, factor: float) -> None:
        """Make every track this many times less sure of its position, in variance, within reason."""
        slots = self._tracks["slot"][: self._settings["count"][0]]
        spreads = self._beliefs["covariance"][slots]
        variances = np.trace(spreads[:, 0, :3, :3], axis1=1, axis2=2)
        most = np.maximum((_WIDEST_SPANS * self._network.span_m) ** 2 / variances, 1.0)
        gains = np.sqrt(np.minimum(factor, most))[:, None, None, None]
        spreads[..., :3, :] *= gains
        spreads[..., :, :3] *= gains
        self._beliefs["covariance"][slots] = spreads

    def finish(self) -> None:
        """Take what is held, and end every track."""
        held, self._held = sorted(self._held), []
        self.follow([look for _, _, look in held])
        self._end_all(self._clock.zero_us)

    def _end_all(self, zero_us: int) -> None:
        self._tracks["is_over"] = True
        self._follow([Look(zero_us, Echoes(self._network))], zero_us)

    def _follow(self, looks: list[Look], zero_us: int) -> Integers:
        if not looks:
            return _NO_OWNERS
        heads: list[float] = []
        seeds: list[float] = []
        for look in looks:
            heads += look.beam
            heads += (
                1e-6 * (look.time_us - zero_us),
                look.counts_silence,
                _tag_of(look),
                look.echoes.channel_count,
                len(look.seeds) // records.SEED_COLUMNS,
            )
            seeds += look.seeds
        channels, echoes = tables_of(look.echoes for look in looks)
        tables = (
            table_of(heads, records.LOOK_COLUMNS),
            channels,
            echoes,
            table_of(seeds, records.SEED_COLUMNS),
        )
        owners, done = np.zeros(len(echoes), np.int64), 0
        while done < len(looks):
            done = follow_looks(*tables, owners, done, *self._arguments)
            *_, started, confirmed, refused, written, _ = self._settings.item()
            self._counters.update(
                tracks_started=started, tracks_confirmed=confirmed, tracks_refused=refused
            )
            if written:
                self._publish(written, looks, zero_us)
        return owners

    def _publish(self, written: int, looks: list[Look], zero_us: int) -> None:
        node, frame, emitters = self._network.config.node.id, self._network.frame, self._emitters
        heads, states, covariances = (array[:written].tolist() for array in self._out)
        for (number, ended, look, time_s), state, p in zip(heads, states, covariances, strict=True):
            track, position = int(number), state[:3]
            if not ended and (emitter := looks[int(look)].emitter) is not None:
                emitters[track] = emitter
            self._counters["tracks_ended"] += int(ended)
            emitter = emitters.pop(track, None) if ended else emitters.get(track)
            self.messages.append(
                Track(
                    VERSION,
                    node,
                    self._run,
                    next(self._seq),
                    zero_us + round(1e6 * time_s),
                    track,
                    ended != 0,
                    position,
                    state[3:],
                    [p[0][:3], p[1][:3], p[2][:3]],
                    p,
                    frame.geodetic(position) if frame else None,
                    emitter,
                )
            )
        self._counters["track_messages"] += written
