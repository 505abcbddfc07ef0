"""`radar-sim beast`: serve each receiver's traffic on loopback, as dump1090 would."""

import argparse
import contextlib
import socket
import time
from collections.abc import Iterator
from itertools import chain, groupby, islice

import numpy as np
from msgspec.structs import replace

from fusion_node.bridges.beast.stream import TICKS_HZ
from fusion_node.bridges.sbs import address_of
from fusion_node.cli.common import note
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.wire.messages import Arrivals
from sim import mode_s
from sim.clocks import ClockedSignals
from sim.groups import scenario_of_part
from sim.noise import USUAL_SNR_DB
from sim.scenario import Scenario, load_scenario
from sim.sender import began_at

TARGETS, BEACONS = (
    0x3C0000,
    0x4B0000,
)  # an aircraft with no address for a name has its number more than these
_SLICE_S, _IDENTIFIES_EVERY = 0.02, 3

Piece = tuple[float, int, bytes]  # when it is heard, by which receiver, and a Beast frame


def beast_steps(
    scenario: Scenario, network: Network, snr_db: float, seed: int
) -> Iterator[list[Piece]]:
    """Targets send all-call and altitude replies, and beacons their positions."""
    frame, rng = network.frame, np.random.default_rng([seed, 3])
    if not (frame and scenario.beacons and network.shared_clock is None and not network.is_sound):
        raise InputError(
            'Beast streams need receivers with sites and clock = "free", and a scenario with '
            "[[beacons]]; try --scenario dongles"
        )
    signals = replace(scenario.signals, named=True, states_height=True)
    targets = tuple(replace(each, name=None) for each in scenario.targets)  # known by their numbers
    addresses = {
        f"T{k}": address_of(each.name) or TARGETS + k for k, each in enumerate(scenario.targets, 1)
    }
    own = replace(scenario, signals=signals, targets=targets)
    traffic = ClockedSignals(own, network, snr_db, seed)
    counters = rng.integers(1 << 30, 1 << 44, len(network.ids)).tolist()
    for number, (dwell, clocks) in enumerate(traffic.on_true_time()):
        pieces, made = [], dict[str, bytes]()
        for i, report in enumerate(dwell.reports):
            assert isinstance(report, Arrivals)
            times_s = 1e-6 * report.time_us + np.array(report.delays_s)
            ticks = np.rint(TICKS_HZ * (times_s + clocks.errors_s(i, times_s))).astype(int).tolist()
            said = (
                report.emitters or (),
                report.stated_heights_m or (),
                report.beacon_positions_m or (),
            )
            for time_s, tick, name, height_m, place_m in zip(
                times_s.tolist(), ticks, *said, strict=False
            ):
                target = int(name[1:]) - 1 if name and not place_m else None
                if target is not None and network.ids[i] in scenario.targets[target].unheard_by:
                    continue
                if name is None:  # a damaged reply, which decodes as some new aircraft
                    reply = mode_s.altitude_reply(int(rng.integers(1 << 24)), 9000.0)
                elif name in made:
                    reply = made[name]
                elif place_m:
                    reply = mode_s.airborne_position(
                        BEACONS + int(name[1:]), frame.geodetic(place_m), number % 2 == 1
                    )
                elif number % _IDENTIFIES_EVERY == 0:
                    reply = mode_s.all_call_reply(addresses[name])
                else:
                    reply = mode_s.altitude_reply(addresses[name], height_m or 0.0)
                made[name or ""] = reply
                pieces.append((time_s, i, mode_s.beast_frame(counters[i] + tick, reply)))
        yield sorted(pieces)


class _Port:
    """A client that does not keep up is dropped, as dump1090 drops it."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener, self.clients = listener, list[socket.socket]()
        listener.setblocking(False)

    def send(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):
            self.clients.append(self._listener.accept()[0])
            self.clients[-1].setblocking(False)
        for client in self.clients.copy():
            try:
                client.sendall(data)
            except OSError:
                self.clients.remove(client)
                client.close()


def run(arguments: argparse.Namespace) -> None:
    scenario, network = load_scenario(
        arguments.scenario or "dongles", getattr(arguments, "config", None)
    )
    scenario = replace(scenario, rate_hz=arguments.rate or scenario.rate_hz)
    if network.listeners and not network.is_tdoa:
        network = network.part(network.listeners, "tdoa")
        scenario = scenario_of_part(scenario, network)
    snr_db = USUAL_SNR_DB if arguments.snr is None else arguments.snr
    steps = islice(beast_steps(scenario, network, snr_db, arguments.seed), arguments.dwells)
    first = next(steps)  # a wrong scenario is refused before anything is served
    with contextlib.ExitStack() as cleanup:
        numbers = [arguments.port and arguments.port + i for i in range(len(network.ids))]
        listeners = [cleanup.enter_context(socket.create_server(("127.0.0.1", n))) for n in numbers]
        note("serving; read these with: fusion-node beast --config node.toml ID=HOST:PORT ...")
        pairs = zip(network.ids, listeners, strict=True)
        print(*(f"{name}=127.0.0.1:{own.getsockname()[1]}" for name, own in pairs), flush=True)
        ports, started = list(map(_Port, listeners)), began_at(getattr(arguments, "start_us", None))
        for step in chain([first], steps):
            for number, pieces in groupby(step, lambda piece: piece[0] // _SLICE_S + 1):
                time.sleep(max(started + number * _SLICE_S - time.monotonic(), 0))
                streams = [b""] * len(ports)
                for _, i, data in pieces:
                    streams[i] += data
                for port, stream in zip(ports, streams, strict=True):
                    port.send(stream)
