"""The tdoa kind: its solver against SciPy, the live node against the radar's, and the unnamed search."""

import contextlib
import time
from functools import partial
from itertools import islice

import numpy as np
from scipy.optimize import least_squares

from benchmarks.rig import Rig
from benchmarks.timing import ratio, report, seconds_by_round
from fusion_node import locate_emitter
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Input, Node, Receiver, Targets, Transmitter
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS as C
from fusion_node.warmup import warm_up
from fusion_node.wire.messages import Arrivals, Report
from sim.noise import Floats
from sim.scenario import load_scenario
from sim.sender import burst_of
from sim.signals import Signals
from sim.study.networks import GROUND_SENSORS_M, random_ground, span_m, targets_in_box

_RATE_HZ, _DWELLS, _ROUNDS = 500, 1000, 10


def _by_scipy(sensors: Floats, paths: Floats, sigma_m: float) -> Floats:
    """From above the middle of the receivers, within the same floor."""

    def errors(state: Floats, measured: Floats) -> Floats:
        return (np.linalg.norm(state[:3] - sensors, axis=1) + state[3] - measured) / sigma_m

    def slopes(state: Floats, _: Floats) -> Floats:
        lines = state[:3] - sensors
        return (
            np.column_stack([lines / np.linalg.norm(lines, axis=1)[:, None], np.ones(len(lines))])
            / sigma_m
        )

    start, bounds = (
        [*sensors.mean(axis=0)[:2], 0.1 * span_m(sensors), 0.0],
        ([-np.inf, -np.inf, 0, -np.inf], np.inf),
    )
    return np.array(
        [least_squares(errors, start, slopes, bounds, args=(row,)).x[:3] for row in paths]
    )


def _against_scipy(rng: np.random.Generator) -> None:
    speeds, errors = [], []
    for _ in range(8):
        sensors = random_ground(rng)
        span = span_m(sensors)
        targets = targets_in_box(0.5 * span, (0.02 * span, 0.2 * span), 2000, rng)
        paths = rng.normal(np.linalg.norm(targets[:, None] - sensors, axis=2), 1e-4 * span)
        ours = partial(
            locate_emitter, sensors, paths / C, 1e-4 * span / C, height_min_m=0, threads=1
        )
        seconds = seconds_by_round(
            {"ours": ours, "scipy": partial(_by_scipy, sensors, paths[:40], 1e-4 * span)}, 5
        )
        speeds.append(ratio(seconds["scipy"] / 40, seconds["ours"] / 2000))
        found = ours().position_m[:400], _by_scipy(sensors, paths[:400], 1e-4 * span)
        errors.append(np.divide(*(np.linalg.norm(each - targets[:400]) for each in found)))
        print(
            f"{len(sensors):>2} sites: {5e2 * np.median(seconds['ours']):.1f} µs, RMSE × {errors[-1]:.2f}"
        )
    report("times as fast as least_squares, on the worst of 8 networks", min(speeds), low=100)
    report("RMSE over its, the geometric mean", float(np.exp(np.log(errors).mean())), high=1)


def _networks() -> dict[str, Config]:
    """Six sites hear; in the tdoa networks the other receivers are configured and silent."""
    sites = [
        *GROUND_SENSORS_M.tolist(),
        *np.random.default_rng(0).uniform(0, 4e4, (994, 3)).tolist(),
    ]
    first, *rest = receivers = [
        Receiver(f"r{i}", 5e-8, tuple(site)) for i, site in enumerate(sites)
    ]
    shared = {"targets": Targets(0.0), "input": Input(join_timeout_s=0.02)}
    transmitter = Transmitter(first.id, first.sigma_s, first.position_m)
    radar = Config(transmitter=transmitter, receivers=tuple(rest[:5]), **shared)
    return {"active": radar} | {
        f"tdoa, {m} receivers": Config(
            node=Node(kind="tdoa"), receivers=tuple(receivers[:m]), **shared
        )
        for m in (6, 10, 1000)
    }


def _dwells(is_radar: bool) -> list[list[Report]]:
    rng = np.random.default_rng(0)
    legs = np.linalg.norm(
        targets_in_box(20e3, (2e3, 11e3), 1000, rng)[:, None] - GROUND_SENSORS_M, axis=2
    )
    delays = rng.normal((legs + is_radar * legs[:, :1]) / C, 5e-8).tolist()
    return [
        [(Report if is_radar else Arrivals)(1, f"r{i}", 0, [d]) for i, d in enumerate(row)]
        for row in delays
    ]


def _cpu_us(rig: Rig) -> float:
    dwells = [rig.encode(rig.next_dwell()) for _ in range(_DWELLS)]
    cpu_s, start = rig.cpu_s(), time.perf_counter()
    for k, payloads in enumerate(dwells):
        time.sleep(max(start + k / _RATE_HZ - time.perf_counter(), 0))
        rig.send(payloads)
    while rig.estimates.poll(100):
        rig.receive()
    return 1e6 * (rig.cpu_s() - cpu_s) / _DWELLS


def _live() -> None:
    with contextlib.ExitStack() as stack:
        rigs = {
            name: stack.enter_context(Rig(config=config, dwells=_dwells(name == "active")))
            for name, config in _networks().items()
        }
        rounds = np.array([[_cpu_us(rig) for rig in rigs.values()] for _ in range(_ROUNDS)]).T
    print(
        "; ".join(f"{name}: {np.median(us):.0f} µs" for name, us in zip(rigs, rounds, strict=True))
    )
    report(
        "processor time for a named emission over an active dwell",
        ratio(rounds[1], rounds[0]),
        high=1.5,
    )
    report("with 1,000 receivers configured over 10", ratio(rounds[3], rounds[2]), high=1.2)


def _unnamed() -> None:
    scenario, network = load_scenario("sound")
    steps = islice(Signals(scenario, network, 20), 300)
    messages = [
        (step.time_us + 1, list(frames))
        for step in steps
        for _, frames in burst_of(0, step.reports)[1]
    ]
    started = time.perf_counter()
    found = sum(1 for _ in solve_messages(Run(network), messages))
    report(
        f"the sound scenario ({found} of 600 found) over real time",
        300 / (time.perf_counter() - started),
        low=20,
    )


def run() -> None:
    warm_up(print, Network(_networks()["tdoa, 6 receivers"]))
    _against_scipy(np.random.default_rng(0))
    _live()
    _unnamed()
