"""Offer a node several times what it can take, then a light load, and see how far behind it is."""

import contextlib
import statistics
import time
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.flood import Sender
from benchmarks.rig import Process, sample_dwells
from benchmarks.timing import report
from fusion_node.wire.batches import BatchReader

_LIGHT_HZ, _CURRENT_S = 500, 0.05
_LOADS, _ROUNDS = (2, 5, 10), 3


class _Seen(msgspec.Struct, gc=False):
    time_us: int
    flags: list[str]


class Phase(NamedTuple):
    solved_hz: float  # from whole dwells
    partial: int
    greatest_lag_s: float
    current_after_s: float  # when the last of its own dwells was due that came out late


class Load:
    def __init__(self, node: Process, cleanup: contextlib.ExitStack) -> None:
        self._senders = [
            cleanup.enter_context(contextlib.closing(Sender(node.addresses["input"], one)))
            for one in sample_dwells(1)[0]
        ]
        estimates = node.subscribe(b"estimate/")
        estimates.maxmsgsize = 1 << 16
        self._read = BatchReader(estimates).read
        self._decode = msgspec.msgpack.Decoder(_Seen).decode

    def offer(self, rate_hz: float, seconds: float) -> Phase:
        start, sent, whole, partial, greatest_s, late_s = time.time(), 0, 0, 0, 0.0, 0.0
        while (now := time.time()) < start + seconds:
            numbers = np.arange(sent, int((now - start) * rate_hz))
            times_us, sent = (
                (1e6 * (start + numbers / rate_hz)).astype(np.int64),
                sent + len(numbers),
            )
            for sender in self._senders:
                sender.send(times_us)
            for seen in [self._decode(payload) for _, payload in self._read(10_000)[0]]:
                due_s, is_partial = seen.time_us / 1e6, "partial" in seen.flags
                whole, partial = whole + (not is_partial), partial + is_partial
                greatest_s = max(greatest_s, now - due_s)
                late_s = max(late_s, due_s - start) if now - due_s > _CURRENT_S else late_s
            time.sleep(0.002)
        return Phase(whole / seconds, partial, greatest_s, late_s)

    def capacity_hz(self, rate_hz: float) -> float:
        """The most that it solves in a second, as the rate rises from this in steps of 10%, until it
        has twice failed to keep up."""
        most_hz, failures = 0.0, 0
        while failures < 2:
            solved_hz = self.offer(rate_hz, 1.0).solved_hz
            most_hz, failures = max(most_hz, solved_hz), failures + (solved_hz < 0.95 * rate_hz)
            self.offer(_LIGHT_HZ, 0.6 if failures else 0.1)
            rate_hz *= 1.1
        return most_hz


def run() -> None:
    capacities_hz, floods = [], {times: list[tuple[Phase, float, Phase]]() for times in _LOADS}
    with Process() as node, contextlib.ExitStack() as cleanup:
        load = Load(node, cleanup)
        load.offer(_LIGHT_HZ, 1.0)
        for _ in range(_ROUNDS):
            capacities_hz.append(hz := load.capacity_hz(max(capacities_hz, default=20_000) / 2))
            for times, own in floods.items():
                heavy = load.offer(times * hz, 5.0)
                own.append((heavy, heavy.solved_hz / hz, load.offer(_LIGHT_HZ, 2.0)))
    print("capacity in each round, dwells a second:", *(f"{hz:,.0f}" for hz in capacities_hz))
    for times, own in floods.items():
        heavy, shares, light = zip(*own, strict=True)
        name = f"share of the capacity that is solved at {times} times"
        report(name, statistics.median(shares), low=0.5 if times <= 5 else None)
        report("  in the worst round", min(shares))
        report("  partial estimates beside those, a second", max(p.partial for p in heavy) / 5)
        report("  greatest lag, s", max(p.greatest_lag_s for p in heavy), high=1)
        report("  time until it is current again, s", max(p.current_after_s for p in light), high=1)
