"""Teach the clutter map the echoes that no track came to explain.

A target's first echoes have no track. If they were learnt at once, they would raise the clutter just where
its next ones fall, and it might never get one. So an echo waits as long as a tentative track may coast.
Only the coarse cells count it meanwhile, since they must not seem empty; and they give it back.
"""

import math

from fusion_node.association.windows import Window
from fusion_node.model.clutter import count_echo, count_looks
from fusion_node.model.records import echoes_of, links_of
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.solver.model.quantities import PATH, QUANTITIES
from fusion_node.tracking.records import LIFE, MOST_PENDING, Memory, PendingEcho, Store


@inlined
def _place_of(memory: Memory, serial: int) -> PendingEcho:
    return memory.pending[serial % MOST_PENDING]


@kernel
def _settle_oldest(store: Store) -> None:
    memory = store.memory
    memory.settled_echoes += 1
    echo = memory.pending[memory.settled_echoes % MOST_PENDING]
    if echo.free:
        explained = min(echo.explained, 1.0) * echo.free
        coarse, fine = min(echo.weight, memory.clutter.weight), memory.clutter.weight
        sensor = store.sensors[echo.sensor]
        count_echo(
            memory.clutter, sensor, echo, -explained * coarse, (echo.free - explained) * fine
        )


@kernel
def number_echo(store: Store, sensor: int) -> int:
    """Give a new echo its place among the pending ones, and return its serial number."""
    memory = store.memory
    memory.echoes += 1
    if memory.echoes - memory.settled_echoes > MOST_PENDING:
        _settle_oldest(store)
    echo = memory.pending[memory.echoes % MOST_PENDING]
    echo.serial = memory.echoes
    echo.sensor, echo.time, echo.free, echo.explained = sensor, store.scan.time, 0.0, 0.0
    return echo.serial


@kernel
def explain(memory: Memory, window: Window, probability: float) -> None:
    """A tentative track with these echoes is a target's with this probability."""
    for serial in window.echoes:
        echo = _place_of(memory, serial)
        if serial and echo.serial == serial:
            echo.explained = max(echo.explained, probability)


@kernel
def learn_clutter(store: Store) -> None:
    """Once a scan is complete."""
    memory, scan = store.memory, store.scan
    for link in links_of(scan):
        sensor = store.sensors[link.sensor]
        count_looks(memory.clutter, sensor, scan.beam.swept_share)
        for echo in echoes_of(scan, link):
            if echo.values[PATH] > sensor.longest_path:
                sensor.longest_path = echo.values[PATH]
            own, free = _place_of(memory, echo.serial), 1.0 - echo.claimed + echo.clutter_weight
            if own.serial == echo.serial and 1.0 - LIFE.confirmed < free < math.inf:
                for i in range(QUANTITIES):
                    own.values[i] = echo.values[i]
                own.sector, own.has_sidelobes = sensor.sector, scan.beam.soft_azimuth > 0.0
                own.free, own.weight = free, memory.clutter.weight
                count_echo(memory.clutter, sensor, own, free * own.weight, 0.0)
    while memory.settled_echoes < memory.echoes:
        age = scan.time - memory.pending[(memory.settled_echoes + 1) % MOST_PENDING].time
        if abs(age) < LIFE.tentative_coasts * memory.coast:
            break
        _settle_oldest(store)
