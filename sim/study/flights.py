"""Seeded scenes of flights, and the node's own stages run over them."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.evaluation.scoring import Figures
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.wire.messages import Estimate, Track
from sim.kinds import dwells_a_step, traffic_for
from sim.scenario import Scenario, Target, load_scenario
from sim.track_scoring import TrackScore
from sim.traffic import SimulatedDwell

Scene = tuple[Scenario, Network]
_G_MPS2 = 9.81


def flown(
    scene: Scene, seconds: float, snr_db: float = 20.0, seed: int = 0
) -> Iterable[SimulatedDwell]:
    count = round(seconds * scene[0].rate_hz) * dwells_a_step(scene[1])
    return islice(traffic_for(*scene, snr_db, seed), count)


def through_node(
    network: Network, dwells: Iterable[SimulatedDwell]
) -> Iterator[tuple[SimulatedDwell, list[Estimate], list[Track]]]:
    """Each dwell, with what a node that tracks has published by its end."""
    network, counters = network.with_tracking(), new_counters()
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)
    sensors = {sensor.id: sensor for sensor in intake.sensors}
    for dwell in dwells:
        now = dwell.time_us / 1e6
        intake.join.expire(now)
        for report in dwell.reports:
            intake.join.add(sensors[report.sensor], report, now)
        solved = pipeline.solve(intake.join.backlog.take(-math.inf, 1 << 60))
        yield dwell, [each.estimate for each in solved], pipeline.take_tracks()


def score_tracks(
    scene: Scene,
    dwells: Iterable[SimulatedDwell],
    from_s: float = 0.0,
    cutoff_m: float | None = None,
) -> Figures:
    score = TrackScore(*scene, from_s=from_s, cutoff_m=cutoff_m)
    for dwell, _, tracks in through_node(scene[1], dwells):
        score.add_dwell(dwell)
        score.add_tracks(tracks)
    return score.figures


def level_velocity(speed_mps: float, heading: float) -> tuple[float, float, float]:
    return speed_mps * math.sin(heading), speed_mps * math.cos(heading), 0.0


def straight_flight(seed: int, seconds: float = 30.0) -> Scene:
    """One aircraft at 100 to 250 m/s, which stays in the paper's beam about 20 km out."""
    rng = np.random.default_rng(seed)
    while True:
        middle = rng.uniform((18e3, -2000, -1400), (22e3, 2000, 1400))
        velocity = np.add(
            level_velocity(rng.uniform(100, 250), rng.uniform(0, math.tau)),
            (0, 0, rng.normal(0, 5)),
        )
        start, end = middle - velocity * seconds / 2, middle + velocity * seconds / 2
        if all(
            (np.abs(point[1:]) < point[0] * np.tan(np.radians((7, 5)))).all()
            for point in (start, end)
        ):
            return Scenario(
                targets=(Target(tuple(start.tolist()), tuple(velocity.tolist())),)
            ), load_network()


def crossing_aircraft(seed: int, count: int = 30, seconds: float = 240.0) -> Scene:
    """The rotating example, with aircraft that meet in pairs within 150 m of one height, and that
    each make one turn of up to 3 g."""
    (scenario, network), rng, targets = load_scenario("rotating"), np.random.default_rng(seed), []
    for _ in range(count // 2):
        meeting = np.add(
            level_velocity(rng.uniform(15e3, 55e3), rng.uniform(0, math.tau)),
            (0, 0, rng.uniform(3e3, 9e3)),
        )
        met_s, first = rng.uniform(0.15, 0.6) * seconds, rng.uniform(0, math.tau)
        for heading in (first, first + rng.choice((-1, 1)) * rng.uniform(0.3, 2.8)):
            speed = rng.uniform(120, 260)
            velocity, turn_s = level_velocity(speed, heading), met_s + rng.uniform(0, 0.3) * seconds
            start = meeting - met_s * np.array(velocity) + rng.uniform(-75, 75, 3)
            rate = math.degrees(rng.uniform(0.3, 3) * _G_MPS2 / speed)
            turn_end_s = turn_s + rng.uniform(45, 180) / rate
            sign = rng.choice((-1, 1)).item()
            targets.append(
                Target(tuple(start.tolist()), velocity, sign * rate, None, turn_s, turn_end_s)
            )
    return replace(scenario, targets=tuple(targets)), network


def shallow_crossings(seed: int, pairs: int = 4, seconds: float = 240.0) -> Scene:
    """The rotating example, with pairs of aircraft that cross at 5°, 50 m apart in height."""
    (scenario, network), rng, targets = load_scenario("rotating"), np.random.default_rng(seed), []
    for _ in range(pairs):
        meeting = level_velocity(rng.uniform(25e3, 55e3), rng.uniform(0, math.tau))
        height_m, speed = rng.uniform(3e3, 7e3), rng.uniform(120, 260)
        met_s, first = rng.uniform(0.4, 0.6) * seconds, rng.uniform(0, math.tau)
        for k in range(2):
            velocity = level_velocity(speed, first + k * math.radians(5))
            start = np.add(meeting, (0, 0, height_m + 50 * k)) - met_s * np.array(velocity)
            targets.append(Target(tuple(start.tolist()), velocity))
    return replace(scenario, targets=tuple(targets)), network
