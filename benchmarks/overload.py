"""Offer a node twice what it can take, then a light load, and see how far behind it is."""

import math
import struct
import time
from typing import NamedTuple

import msgspec
import zmq

from benchmarks.rig import Rig
from benchmarks.timing import report

_STAMP = 0x0123456789ABCDEF
_LIGHT_HZ = 500
_send, _MORE = zmq.backend.Socket.send, int(zmq.SNDMORE)  # the load must cost less than the node


class _Seen(msgspec.Struct):
    time_us: int
    flags: list[str]


class Phase(NamedTuple):
    offered_hz: float
    solved_hz: float
    lags_s: list[float]  # of the estimates that came in this phase, from their dwells' due times
    own: list[tuple[float, float]]  # due time from the phase's start, and lag, of its own dwells
    partial: int


def _offer(rig: Rig, rate_hz: float, seconds: float) -> Phase:
    reports = rig.next_dwell()
    for one in reports:
        one.time_us, one.seq = _STAMP, None
    halves = [payload.split(struct.pack(">Q", _STAMP)) for payload in rig.encode(reports)]
    lanes = list(zip(rig.senders, rig.topics, halves, strict=True))
    decode = msgspec.msgpack.Decoder(_Seen).decode
    start, sent, lags, own, partial = time.time(), 0, [], [], 0
    while (now := time.time()) < start + seconds:
        for k in range(
            200 if rate_hz == math.inf else min(int((now - start) * rate_hz) - sent, 200)
        ):
            due_s = now + k / 1e6 if rate_hz == math.inf else start + sent / rate_hz
            stamp, sent = struct.pack(">Q", round(1e6 * due_s)), sent + 1
            for sender, name, (before, after) in lanes:
                _send(sender, name, _MORE)
                _send(sender, before + stamp + after)
        try:
            while True:
                rig.estimates.recv(zmq.NOBLOCK)
                seen = decode(rig.estimates.recv())
                lags.append(now - seen.time_us / 1e6)
                partial += "partial" in seen.flags
                if seen.time_us / 1e6 >= start:
                    own.append((seen.time_us / 1e6 - start, lags[-1]))
        except zmq.Again:
            time.sleep(0.001)
    return Phase(sent / seconds, len(lags) / seconds, lags, own, partial)


def _capacity_hz(rig: Rig) -> float:
    """The highest rate, in steps of 10%, that the node keeps up with for two seconds."""
    rate_hz = 5000.0
    while rate_hz < 1e5:
        phase = _offer(rig, 1.1 * rate_hz, 2.0)
        _offer(rig, _LIGHT_HZ, 0.2)
        if phase.solved_hz < 0.95 * 1.1 * rate_hz:
            break
        rate_hz *= 1.1
    _offer(rig, _LIGHT_HZ, 1.5)
    return rate_hz


def run() -> None:
    with Rig() as rig:
        capacity_hz = _capacity_hz(rig)
        before = rig.status()["counters"]["dwells_dropped_overload"]
        heavy, light = _offer(rig, 2 * capacity_hz, 10.0), _offer(rig, _LIGHT_HZ, 3.0)
        most = _offer(rig, math.inf, 10.0)
        shed = rig.status()["counters"]["dwells_dropped_overload"] - before
    print(
        f"capacity {capacity_hz:,.0f} dwells a second; offered {heavy.offered_hz:,.0f}, solved "
        f"{heavy.solved_hz:,.0f}; {shed:,} shed in all, {heavy.partial:,} estimates partial"
    )
    for name, phase in (
        ("twice the load", heavy),
        (f"{most.offered_hz / capacity_hz:.1f} times, the most that can be sent", most),
    ):
        report(
            f"share of the capacity that is solved at {name}",
            phase.solved_hz / capacity_hz,
            low=0.5,
        )
        report("  greatest lag, s", max(phase.lags_s), high=1)
    late = [due_s for due_s, lag_s in light.own if lag_s > 0.05]
    report("time until the lag is under 50 ms again, s", max(late, default=0.0), high=1)
