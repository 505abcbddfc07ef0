"""Aircraft over random networks of free-running receivers, through the node's own stages."""

from collections import Counter
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Input, Node, Receiver, Site, Targets
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.numerics.arrays import Floats
from sim.clocks import ClockedSignals
from sim.doppler import CLUTTER
from sim.noise import USUAL_SNR_DB
from sim.scenario import (
    ClockOptions,
    Detection,
    MovingBeacon,
    Outliers,
    Scenario,
    SensorTruth,
    SignalOptions,
    Step,
    Target,
)

STEP_S = 107e-6  # what a dongle's counter loses with one USB buffer
_DEGREE_M = 111e3


def _site(rng: np.random.Generator, reach_m: float, height_m: float, angle: float) -> Site:
    north, east = reach_m * np.cos(angle) / _DEGREE_M, reach_m * np.sin(angle) / _DEGREE_M
    return Site(
        48.0 + float(north), 9.0 + float(east) / 0.67, float(rng.uniform(0.2, 1) * height_m)
    )


def random_dongles(
    seed: int, receivers: int = 6, beacons: int = 15, targets: int = 5
) -> tuple[Scenario, Network]:
    """Receivers 25 to 70 km from the middle, with 50 to 80 ns of jitter, which miss a fifth of what
    aircraft send twice a second. Targets circle among them, and beacons start up to 120 km out."""
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(receivers) + rng.uniform(-0.4, 0.4, receivers)) / receivers
    sensors = tuple(
        Receiver(
            f"r{i}",
            float(rng.uniform(50e-9, 80e-9)),
            site=_site(rng, rng.uniform(25e3, 70e3), 600, angle),
            clock="free",
        )
        for i, angle in enumerate(angles)
    )
    node = Node(kind="tdoa", origin=Site(48.0, 9.0, 0.0), refractivity=315.0)
    limits = Targets(100.0, 14e3, 300e3, stated_height_sigma_m=120.0)
    config = Config(node=node, input=Input(join_timeout_s=0.3), targets=limits, receivers=sensors)

    def flight(kind: type[Target], reach_m: float, turns: tuple[float, float]) -> Target:
        heading, speed = rng.uniform(0, 2 * np.pi), rng.uniform(120, 250)
        return kind(
            site=_site(rng, reach_m * rng.random() ** 0.5, 12e3, rng.uniform(0, 2 * np.pi)),
            velocity_mps=(float(speed * np.sin(heading)), float(speed * np.cos(heading)), 0.0),
            turn_rate_deg_per_s=float(rng.uniform(*turns) * rng.choice([-1, 1])),
        )

    scenario = Scenario(
        rate_hz=2.0,
        detection=Detection(0.8),
        signals=SignalOptions(states_height=True),
        clocks=ClockOptions(tick_hz=12e6),
        targets=tuple(flight(Target, 50e3, (0.5, 1.5)) for _ in range(targets)),
        beacons=tuple(flight(MovingBeacon, 120e3, (0.0, 0.3)) for _ in range(beacons)),  # type: ignore[misc]
    )
    return scenario, Network(config)


def roughened(scenario: Scenario, seconds: float, curves: Path | None) -> Scenario:
    """With measured clocks, positions up to 0.3 s late, altitudes 2% off, 1% of arrivals late, one
    beacon 2 km off, and two steps, of which the first is the reference's."""
    liar, *others = scenario.beacons
    clocks = replace(scenario.clocks, beacon_lag_max_s=0.3, height_error_share=0.02)
    return replace(
        scenario,
        clocks=replace(clocks, curves=str(curves))
        if curves
        else replace(clocks, wander_per_s=1e-18),
        outliers=Outliers(0.01, 100.0, 1500.0),
        beacons=(replace(liar, error_m=(1600.0, 1200.0, 0.0)), *others),
        sensors=tuple(
            SensorTruth(f"r{2 * k}", steps=(Step((k + 1) * seconds / 3, -STEP_S),))
            for k in range(2)
        ),
    )


def with_one_clock(network: Network) -> Network:
    receivers = tuple(replace(receiver, clock="shared") for receiver in network.config.receivers)
    return Network(replace(network.config, receivers=receivers))


class Run(NamedTuple):
    """Its arrays have an item for each fix, or for each step."""

    times_s: Floats
    level_m: Floats  # the horizontal error
    errors_m: Floats
    nees: Floats
    is_flagged: Floats
    solved_share: float  # of the messages that four receivers heard
    holding: Floats  # by step and receiver
    steps: int  # that the node declared


def fly(scenario: Scenario, network: Network, seconds: float, seed: int) -> Run:
    counters = new_counters()
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)
    clocks, sensors = intake.join.synchroniser, range(len(network.ids))
    assert clocks
    rows, holding, heard, solved = [], [], set[str](), set[str]()
    traffic = ClockedSignals(scenario, network, USUAL_SNR_DB, seed, 1_800_000_000_000_000)
    for number, dwell in enumerate(islice(traffic, round(seconds * scenario.rate_hz))):
        now, counts = number / scenario.rate_hz, Counter(k for own in dwell.sources for k in own)
        heard |= {f"{number}-{k}" for k, count in counts.items() if k != CLUTTER and count > 3}
        truths = {f"{number}-{k}": at for k, at in enumerate(dwell.targets_m)}
        for sensor, report in zip(intake.sensors, dwell.reports, strict=True):
            intake.join.add(sensor, report, now)
        intake.join.close_all(now)
        for each in pipeline.solve(intake.join.backlog.take(now, 1 << 30)):
            fix = each.estimate
            truth = truths[fix.signal or ""]
            error, off = fix.position_m - truth, fix.posterior_mean_m - truth
            nees = off @ np.linalg.solve(fix.posterior_covariance_m2, off)
            is_flagged = not set(fix.flags) <= {"partial"}
            rows.append((now, np.hypot(*error[:2]), np.linalg.norm(error), nees, is_flagged))
            solved.add(fix.signal or "")
        holding.append([clocks.status(i)["state"] in ("holding", "shared") for i in sensors])
    steps = sum(clocks.status(i)["steps"] for i in sensors)
    times_s, level_m, errors_m, all_nees, flagged = np.array(rows).reshape(-1, 5).T
    share = len(solved & heard) / len(heard)
    return Run(times_s, level_m, errors_m, all_nees, flagged > 0, share, np.array(holding), steps)
