"""`radar-sim --snr DB`: send a scenario's traffic, or write it as a table."""

import argparse
import csv
import time
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from fusion_node.cli.common import keys_of
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.offline.tables.header import POINTING_COLUMNS, TRUTH_COLUMNS
from sim.scenario import Scenario, load_scenario
from sim.sender import burst_of, send_bursts
from sim.traffic import CLUTTER, SimulatedDwell, Traffic


def scenario_of(arguments: argparse.Namespace) -> tuple[Scenario, Network]:
    scenario, network = load_scenario(arguments.scenario, getattr(arguments, "config", None))
    return replace(scenario, rate_hz=arguments.rate or scenario.rate_hz), network


def endpoint_of(arguments: argparse.Namespace, network: Network) -> str:
    """--connect, or else where the config's node listens on this machine."""
    bound = network.config.input.bind
    for anywhere in ("//*:", "//0.0.0.0:"):
        bound = bound.replace(anywhere, "//127.0.0.1:")
    return arguments.connect or bound


def run(arguments: argparse.Namespace) -> None:
    if arguments.snr is None:
        raise InputError("--snr is missing; try radar-sim --snr 20, or radar-sim demo")
    scenario, network = scenario_of(arguments)
    start_us = time.time_ns() // 1000 if arguments.start_us is None else arguments.start_us
    dwells = islice(
        Traffic(scenario, network, arguments.snr, arguments.seed, start_us), arguments.dwells
    )
    if arguments.table:
        if arguments.dwells is None or any(sensor.velocity_mps for sensor in scenario.sensors):
            raise InputError("--table needs --dwells, and a scenario whose sensors do not move")
        _write_table(arguments.table, network, dwells)
    else:
        bursts = (burst_of((dwell.time_us - start_us) / 1e6, dwell.reports) for dwell in dwells)
        send_bursts(endpoint_of(arguments, network), keys_of(arguments), len(network.ids), bursts)


def _write_table(path: Path, network: Network, dwells: Iterable[SimulatedDwell]) -> None:
    """A row for each target that the transmitter hears, with that target's echoes alone."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        pointing = POINTING_COLUMNS if network.beam else ()
        writer.writerow(
            ["time_us", *(f"{name}_s" for name in network.ids), *pointing, *TRUTH_COLUMNS]
        )
        for dwell in dwells:
            angles = [getattr(dwell.reports[0].beam, name) for name in pointing]
            for k, target in enumerate(sorted(set(dwell.sources[0]) - {CLUTTER})):
                delays = [
                    report.delays_s[sources.index(target)] if target in sources else ""
                    for report, sources in zip(dwell.reports, dwell.sources, strict=True)
                ]
                # A row is a dwell, so each needs a time of its own.
                writer.writerow(
                    [dwell.time_us + k, *delays, *angles, *dwell.targets_m[target].tolist()]
                )
