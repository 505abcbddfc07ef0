"""`radar-sim --snr DB`: send a scenario's traffic, or write it as a table."""

import argparse
import re
import time
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from fusion_node.cli.common import endpoint_of, host_and_port, keys_of, network_of, note
from fusion_node.cli.datagrams import Sender
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.wire.messages import frames_of
from sim.asterix import Encoder
from sim.detail_table import write_detail_table
from sim.details import has_details
from sim.gps_log import write_gpx
from sim.kinds import dwells_a_step, traffic_for
from sim.scenario import DEFAULT_SCENARIO, Doppler, Scenario, load_scenario
from sim.sender import Burst, Message, began_at, send_bursts
from sim.table import fits_wide_form, write_table
from sim.traffic import SimulatedDwell


def needs_fitting(arguments: argparse.Namespace) -> bool:
    """Whether there is a config of the user's, and no scenario to go with it."""
    return "config" in arguments and arguments.scenario is None


def scenario_of(
    arguments: argparse.Namespace, fits_radar: bool = False
) -> tuple[Scenario, Network]:
    """With a config and no scenario, one is made to fit; for a radar only if `fits_radar`."""
    network = network_of(arguments) if needs_fitting(arguments) else None
    if network and (fits_radar or not network.is_one_radar):
        from sim.fitted import scenario_for  # it loads the solver

        scenario = scenario_for(network)
    else:
        name = arguments.scenario or DEFAULT_SCENARIO
        scenario, network = load_scenario(name, getattr(arguments, "config", None))
    doppler = scenario.doppler or (Doppler() if arguments.doppler or network.is_passive else None)
    return replace(scenario, rate_hz=arguments.rate or scenario.rate_hz, doppler=doppler), network


def _bursts_of(dwell: SimulatedDwell, start_us: int, sockets: dict[str, int]) -> list[Burst]:
    messages: list[Message] = [(sockets[each.sensor], frames_of(each)) for each in dwell.reports]
    if not dwell.is_staggered:
        return [((dwell.time_us - start_us) / 1e6, messages)]
    pairs = zip(dwell.reports, messages, strict=True)
    bursts = [((report.time_us - start_us) / 1e6, [message]) for report, message in pairs]
    return sorted(bursts, key=lambda burst: burst[0])


def _send_asterix(
    destination: str, network: Network, dwells: Iterable[SimulatedDwell], start_us: int
) -> None:
    """Only the radars' plots, each at its time; or all at once to a file."""
    encoder = Encoder(network)
    reports = (own for dwell in dwells for own in dwell.reports if own.sensor in encoder.radars)
    if destination.endswith(".ast"):
        with Path(destination).open("wb") as file:
            file.writelines(encoder.blocks(reports))
        return
    host, _ = host_and_port(destination, "--asterix")
    if not re.fullmatch(r"localhost|127(\.\d+){3}", host):
        raise InputError("--asterix: simulated plots go to loopback only, as in 127.0.0.1:8601")
    sender, started = Sender(destination, 0), began_at(start_us)
    for report in reports:
        time.sleep(max(started + (report.time_us - start_us) / 1e6 - time.monotonic(), 0))
        for block in encoder.blocks([report]):
            sender.send(block)


def run(arguments: argparse.Namespace) -> None:
    if arguments.snr is None:
        raise InputError("--snr is missing; try radar-sim --snr 20, or radar-sim demo")
    scenario, network = scenario_of(arguments)
    start_us = time.time_ns() // 1000 if arguments.start_us is None else arguments.start_us
    traffic = traffic_for(scenario, network, arguments.snr, arguments.seed, start_us)
    dwells = islice(traffic, arguments.dwells)
    is_moving = any(sensor.velocity_mps for sensor in scenario.sensors)
    if (arguments.table or arguments.asterix.endswith(".ast")) and arguments.dwells is None:
        raise InputError(f"{'--table' if arguments.table else '--asterix FILE'} needs --dwells")
    if arguments.gpx:
        if arguments.dwells is None:
            raise InputError("--gpx needs --dwells")
        seconds = arguments.dwells / (scenario.rate_hz * dwells_a_step(network))
        write_gpx(arguments.gpx, scenario, network, start_us, seconds)
    if arguments.asterix:
        _send_asterix(arguments.asterix, network, dwells, start_us)
    elif arguments.table and (is_moving or has_details(scenario, network)):
        if is_moving and scenario.doppler:
            raise InputError(
                "--table: a table has no place for the velocity that a rate needs of a moving sensor"
            )
        if arguments.form == "wide":
            raise InputError(
                "--form wide: angles, names and moving sensors are written in the long form"
            )
        write_detail_table(arguments.table, network, lambda: islice(traffic, arguments.dwells))
    elif arguments.table:
        is_simple = network.is_one_radar and all(
            map(fits_wide_form, islice(traffic, arguments.dwells))
        )
        if arguments.form == "wide" and not network.is_one_radar:
            raise InputError(
                "--form wide: with no transmitter, or several, a table is written in the long form"
            )
        if arguments.form == "wide" and scenario.doppler:
            raise InputError("--form wide: that form has no place for rates")
        is_long = arguments.form == "long" or not (is_simple or arguments.form)
        if not is_simple and arguments.form == "wide":
            note(
                f"{arguments.table}: the wide form drops the clutter, and matches each target's echoes"
            )
        elif network.is_one_radar and not (is_simple or arguments.form):
            note(
                f"{arguments.table}: dwells hold several targets, clutter or rates, so each echo has a row"
            )
        write_table(arguments.table, network, dwells, is_long, scenario.doppler is not None)
    else:
        sockets = {name: i for i, name in enumerate(network.ids)}
        bursts = (burst for dwell in dwells for burst in _bursts_of(dwell, start_us, sockets))
        send_bursts(endpoint_of(arguments, network), keys_of(arguments), len(network.ids), bursts)
