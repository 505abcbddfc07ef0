"""`radar-sim demo`: a node and a simulator as two processes, with the estimates beside the truth.

The truth never leaves this process: it runs the simulator's traffic again from the same seed.
"""

import argparse
import contextlib
import json
import math
import subprocess
import sys
import tempfile
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from fusion_node.cli.common import note
from fusion_node.client import Estimate, Subscriber, Track, TrackSubscriber
from fusion_node.config.network import Network
from fusion_node.config.recorded import zones_without_files
from fusion_node.config.schema import Config, History, Http, Output
from fusion_node.config.tomlfile import as_toml
from fusion_node.evaluation.scoring import Figures
from sim.angle_scoring import AngleScorecard, parts_of
from sim.kinds import dwells_a_step, traffic_for
from sim.noise import USUAL_SNR_DB
from sim.scenario import Scenario
from sim.schedule import has_stations
from sim.scoring import Scorecard
from sim.simulate import needs_fitting, scenario_of
from sim.track_scoring import TrackScore
from sim.traffic import SimulatedDwell

_FREE_PORT = "tcp://127.0.0.1:0"
_REMEMBERED_DWELLS = 20_000
_PATIENCE_S = 60.0
_HEADING = f"{'time s':>7}  {'estimate: east, north, up (m)':>29}  {'truth (m)':>26}  {'error m':>7}  flags"


class _Truth:
    """The simulator's dwells by time, made as far as they are asked for."""

    def __init__(self, dwells: Iterator[SimulatedDwell], *scores: Scorecard | TrackScore) -> None:
        self._dwells, self._scores = dwells, scores
        self._recent: OrderedDict[int, SimulatedDwell] = OrderedDict()

    def at(self, time_us: int) -> SimulatedDwell:
        while time_us not in self._recent:
            dwell = next(self._dwells)
            self._add(dwell)
            self._recent |= {report.time_us: dwell for report in dwell.reports}
            while len(self._recent) > _REMEMBERED_DWELLS:
                self._recent.popitem(last=False)
        return self._recent[time_us]

    def finish(self) -> None:
        for dwell in self._dwells:
            self._add(dwell)

    def _add(self, dwell: SimulatedDwell) -> None:
        for score in self._scores:
            score.add_dwell(dwell)


def _enough_dwells(scenario: Scenario, network: Network, is_fitted: bool) -> int:
    pointings = traffic_for(scenario, network, USUAL_SNR_DB).pointings
    if has_stations(network):
        seconds = max(25, 8 * min(network.scan_periods_s.values(), default=0))
        return max(math.ceil(seconds * scenario.rate_hz) * dwells_a_step(network), 3 * pointings)
    enough = (
        100
        if network.radars
        else math.ceil((25 if network.loose else 15) * min(scenario.rate_hz, 10))
    )
    enough = 600 if is_fitted and not network.loose else max(enough, 3 * pointings)
    return enough * (1 + network.has_free_clocks)  # they take the first few steps to set


def run(arguments: argparse.Namespace) -> int:
    scenario, network = scenario_of(arguments, fits_radar=True)
    snr_db = 20.0 if arguments.snr is None else arguments.snr
    enough = _enough_dwells(scenario, network, needs_fitting(arguments))
    count = arguments.dwells or (None if arguments.watch else enough)
    start_us = time.time_ns() // 1000
    score = AngleScorecard(False) if has_stations(network) else Scorecard(bool(network.radars))
    track_score = TrackScore(scenario, network, start_us)
    truth = _Truth(
        islice(traffic_for(scenario, network, snr_db, arguments.seed, start_us), count),
        score,
        track_score,
    )
    sent = islice(traffic_for(scenario, network, snr_db, arguments.seed, start_us), count or 0)
    reports = sum(len(dwell.reports) for dwell in sent)

    with contextlib.ExitStack() as cleanup, contextlib.suppress(KeyboardInterrupt):
        config = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / "node.toml"
        own = network.config if count is None else _patient(network)
        own = replace(on_free_ports(own), zones=zones_without_files(network))
        if arguments.watch and network.config.history:  # It goes with the temporary folder.
            own = replace(own, history=History("history"))
        config.write_text(as_toml(own), encoding="utf-8")
        config.with_name("scenario.toml").write_text(as_toml(scenario), encoding="utf-8")
        node, addresses = _start_node(config, cleanup)
        subscriber = cleanup.enter_context(Subscriber(addresses["output"], timeout_s=10))
        tracks = cleanup.enter_context(TrackSubscriber(addresses["output"], timeout_s=10))
        subscriber.receive_status()
        tracks.receive_status()
        print(
            f"Live page: {addresses['http']}/",
            "(Ctrl-C ends the demo)" if count is None else "(--watch keeps it running)",
        )
        print(_HEADING, flush=True)
        flags = {
            "snr": snr_db,
            "scenario": config.with_name("scenario.toml"),
            "config": config,
            "rate": scenario.rate_hz,
        }
        flags |= {
            "seed": arguments.seed,
            "start-us": start_us,
            "connect": addresses["input"],
            "dwells": count,
        }
        options = [f"--{name}={value}" for name, value in flags.items() if value is not None]
        simulator = _start("sim", options, cleanup)
        _relay_warnings(simulator)
        for estimate in _estimates(subscriber, node, simulator, reports):
            times_us = [part.time_us or estimate.time_us for part in parts_of(estimate)]
            if has_stations(network):  # a later step may hold some of its bearings
                truth.at(max(times_us))
            true_m = score.add_estimate(truth.at(times_us[0]), estimate)
            print(
                _line(estimate, None if true_m is None else true_m.tolist(), start_us), flush=True
            )
            track_score.add_tracks(_waiting(tracks, 0.0))
        track_score.add_tracks(_waiting(tracks, 0.1))
        truth.finish()
    print(_summary(score, snr_db))
    if network.config.tracking and scenario.targets and score.fix.count:
        print(_track_summary(track_score.figures, track_score.axes))
    return 0 if score.fix.count or count is None else 1


def _patient(network: Network) -> Config:
    """So that the figures are the seed's, however busy the machine: no dwell is shed, and a radar's,
    to which every simulated sensor reports, is not closed early."""
    own = network.config.input
    wait_s = _PATIENCE_S if network.radars and not network.loose else 0.0
    patient = replace(
        own,
        max_lag_s=max(own.max_lag_s, _PATIENCE_S),
        join_timeout_s=max(own.join_timeout_s, wait_s),
    )
    return replace(network.config, input=patient)


def on_free_ports(config: Config) -> Config:
    return replace(
        config,
        input=replace(config.input, bind=_FREE_PORT),
        output=Output(_FREE_PORT, 0.05),
        http=Http("127.0.0.1:0"),
        recording=None,
        security=None,
        state=None,
        history=None,
    )


def _start(module: str, options: list[str], cleanup: contextlib.ExitStack) -> subprocess.Popen[str]:
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *options], stderr=subprocess.PIPE, text=True
    )
    cleanup.callback(process.wait)
    cleanup.callback(process.terminate)
    return process


def _start_node(
    config: Path, cleanup: contextlib.ExitStack
) -> tuple[subprocess.Popen[str], dict[str, str]]:
    node = _start("fusion_node", ["--config", str(config)], cleanup)
    addresses: dict[str, str] = {}
    for line in node.stderr or ():
        entry = json.loads(line) if line.startswith("{") else {"event": line.rstrip()}
        if entry["event"] == "ready":
            _relay_warnings(node)
            return node, addresses
        if entry["event"] == "listening":
            addresses = entry
        else:
            note(f"node: {entry['event']}")
    raise ChildProcessError("the node did not start")


def _relay_warnings(process: subprocess.Popen[str]) -> None:
    def relay() -> None:
        for line in process.stderr or ():
            entry = json.loads(line) if line.startswith("{") else {}
            if entry.get("level") != "info":
                note(entry.get("message") or line.rstrip())

    threading.Thread(target=relay, daemon=True).start()


def _estimates(
    subscriber: Subscriber,
    node: subprocess.Popen[str],
    simulator: subprocess.Popen[str],
    reports: int,
) -> Iterator[Estimate]:
    """Until the node's status says that it has dealt with all the simulator's reports."""
    subscriber.timeout_s = 0.1
    while True:
        try:
            yield subscriber.receive()
        except TimeoutError:
            status = subscriber.status
            if (
                status
                and 0 < reports <= status["counters"]["reports_received"]
                and not (status["dwells_waiting"] or status["arrivals_waiting"])
            ):
                return
            if node.poll() is not None or simulator.poll():
                raise ChildProcessError("the node or the simulator ended early") from None


def _waiting(tracks: TrackSubscriber, patience_s: float) -> Iterator[Track]:
    tracks.timeout_s = patience_s
    with contextlib.suppress(TimeoutError):
        yield from tracks


def _track_summary(score: Figures, axes: int) -> str:
    if not score.errors.count:
        return f"{'tracks:':<16}none was confirmed; try more --dwells"
    return (
        f"{'tracks:':<16}{'horizontal ' * (axes == 2)}RMSE {score.errors.rmse_m:.4g} m, "
        f"mean NEES {score.errors.nees:.2f}; "
        f"{score.tracks} held {score.held_share:.0%} of the time in coverage, {score.false_share:.1%} false; "
        f"GOSPA {score.gospa_m:.4g} m"
    )


def _line(estimate: Estimate, true_m: list[float] | None, start_us: int) -> str:
    def point(position: list[float]) -> str:
        return " ".join(
            f"{value:>8.5g}" if abs(value) < 10 else f"{value:>8.0f}" for value in position
        )

    error = f"{math.dist(estimate.position_m, true_m):>7.4g}" if true_m else " " * 7
    return (
        f"{(estimate.time_us - start_us) / 1e6:>7.2f}  {point(estimate.position_m):>29}  "
        f"{point(true_m) if true_m else 'a false alarm':>26}  {error}  {' '.join(estimate.flags)}"
    ).rstrip()


def _summary(score: Scorecard, snr_db: float) -> str:
    if not score.fix.count:
        cause = (
            f"The node dropped all {score.detections} detections; try fusion-node check."
            if score.detections
            else "None was in the beam; move the scenario's targets, or give --config and no --scenario."
        )
        return f"\nNo target gave an estimate. {cause}"
    lines = [
        f"\n{score.fix.count} estimates of {score.detections} detections at {snr_db:g} dB "
        "(an honest NEES is 3)"
    ]
    for name, errors in (("fix", score.fix), ("posterior mean", score.posterior)):
        lines.append(f"{name + ':':<16}RMSE {errors.rmse_m:.4g} m, mean NEES {errors.nees:.2f}")
    lines.append(f"{'echoes:':<16}precision {score.precision:.1%}, recall {score.recall:.1%}")
    if (velocity := score.velocity).count:
        lines.append(
            f"{'velocity:':<16}RMSE {velocity.rmse_m:.4g} m/s, mean NEES {velocity.nees:.2f}"
        )
    if score.ghosts and not score.is_radar:
        lines.append(f"{'ghosts:':<16}{score.ghosts} estimates were of no target")
    if score.false_alarms:
        lines.append(
            f"{'false alarms:':<16}{score.ghosts} of {score.false_alarms} gave an estimate"
        )
    return "\n".join(lines)
