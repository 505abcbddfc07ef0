"""Seeded passive radars, and a filter that is told which echo is whose."""

import math
from collections.abc import Iterable

import numpy as np

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Illuminator, Node, Receiver, Targets, Tracking
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS
from sim.doppler import CLUTTER
from sim.flights import Flights
from sim.noise import Floats
from sim.scenario import Clutter, Detection, Scenario, SensorTruth, Target
from sim.study.flights import Scene, level_velocity
from sim.traffic import SimulatedDwell

_SIGMA_M, _SIGMA_MPS, _HALF_SIZE_M = 30.0, 0.5, 20e3
_NOISES_M2PS3 = np.array([0.01, 0.1, 1, 3, 10, 30, 100, 300])


def passive_scene(
    seed: int, pairs: int = 5, aircraft: int = 8, bias_m: float = 0.0, towers: int = 2
) -> Scene:
    """Sites anywhere in a square of 40 km. Every other aircraft makes a turn of up to 3° a second.

    Each pair's bias has the size `bias_m`, and either sign.
    """
    rng = np.random.default_rng(seed)

    def place(
        low_m: float, high_m: float, half_m: float = _HALF_SIZE_M
    ) -> tuple[float, float, float]:
        return (
            rng.uniform(-half_m, half_m),
            rng.uniform(-half_m, half_m),
            rng.uniform(low_m, high_m),
        )

    illuminators = tuple(Illuminator(f"tower{k}", place(150, 500)) for k in range(towers))
    receivers = tuple(
        Receiver(
            f"pair{k}",
            _SIGMA_M / SPEED_OF_LIGHT_MPS,
            place(10, 150),
            rate_sigma_mps=_SIGMA_MPS,
            delay_reference="direct_path",
            illuminator=f"tower{k % towers}",
        )
        for k in range(pairs)
    )
    targets = []
    for k in range(aircraft):
        east, north, _ = level_velocity(rng.uniform(80, 250), rng.uniform(0, math.tau))
        velocity, turn_s = (east, north, rng.uniform(-8, 8)), rng.uniform(10, 50)
        turn = rng.uniform(-3, 3) * (k % 2)
        targets.append(
            Target(
                place(1500, 11e3, 1.25 * _HALF_SIZE_M), velocity, turn, None, turn_s, turn_s + 30
            )
        )
    biases_s = (rng.choice((-1, 1), pairs) * bias_m / SPEED_OF_LIGHT_MPS).tolist()
    scenario = Scenario(
        rate_hz=2.0,
        targets=tuple(targets),
        detection=Detection(0.8),
        clutter=Clutter(0.0, 100e3, 3.0),
        sensors=tuple(SensorTruth(r.id, bias) for r, bias in zip(receivers, biases_s, strict=True)),
    )
    config = Config(
        node=Node("passive", kind="passive"),
        targets=Targets(0.0, 14e3),
        tracking=Tracking(),
        illuminators=illuminators,
        receivers=receivers,
    )
    return scenario, Network(config)


def told_rmse_m(scene: Scene, dwells: Iterable[SimulatedDwell], from_s: float) -> float:
    """Of a Kalman filter for each aircraft that gets that aircraft's echoes alone.

    It is the best of its kind: its model is made linear round the true flight, and it has whichever
    process noise turns out best for that aircraft. Its start is too wide to tell it anything.
    """
    scenario, network = scene
    flights, shape = Flights(scenario.targets, network), (len(scenario.targets), len(_NOISES_M2PS3))

    def truths_at(time_s: float) -> Floats:
        return np.hstack([flights.positions_m(time_s), flights.velocities_mps(time_s)])[:, None]

    means = np.repeat(truths_at(0.0), shape[1], 1)
    covariances = np.tile(np.diag([5000.0**2] * 3 + [200.0**2] * 2 + [25.0**2]), (*shape, 1, 1))
    squares, counts, then_s = np.zeros(shape), 0, 0.0
    offsets_m = network.path_offsets_m(network.positions_m)
    for dwell in dwells:
        for i in np.argsort([report.time_us for report in dwell.reports]).tolist():
            report, sources = dwell.reports[i], np.array(dwell.sources[i], int)
            dt, then_s = report.time_us / 1e6 - then_s, report.time_us / 1e6
            step = np.kron([[1, dt], [0, 1]], np.eye(3))
            wander = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.diag([1, 1, 0.02]))
            means = means @ step.T
            covariances = step @ covariances @ step.T + _NOISES_M2PS3[:, None, None] * wander
            paths = np.array(report.delays_s) * network.speed_mps + offsets_m[i]
            measured = np.column_stack([paths, np.array(report.rates_mps)])[sources != CLUTTER]
            own, sites = sources[sources != CLUTTER], (network.sources_m[i], network.positions_m[i])
            truths = truths_at(then_s)[own]
            errors, covariances[own] = _updated(
                means[own] - truths, covariances[own], truths, np.array(sites), measured
            )
            means[own] = truths + errors
            if then_s >= from_s:
                squares[own] += (errors[..., :3] ** 2).sum(2)
                counts += len(own)
    return math.sqrt(squares.min(axis=1).sum() / counts)


def _updated(
    errors: Floats, covariances: Floats, truths: Floats, sites: Floats, measured: Floats
) -> tuple[Floats, Floats]:
    lines, velocities = truths[..., None, :3] - sites, truths[..., None, 3:]
    lengths = np.linalg.norm(lines, axis=-1, keepdims=True)
    units = lines / lengths
    closing = (units * velocities).sum(axis=-1, keepdims=True)
    slope, turn = units.sum(axis=-2), ((velocities - closing * units) / lengths).sum(axis=-2)
    model = np.stack(
        [np.concatenate([slope, 0 * slope], -1), np.concatenate([turn, slope], -1)], -2
    )
    noises = measured[:, None] - np.concatenate([lengths.sum(axis=-2), closing.sum(axis=-2)], -1)
    surprises = noises[..., None] - model @ errors[..., None]
    shared = covariances @ model.swapaxes(-1, -2)
    gains = shared @ np.linalg.inv(model @ shared + np.diag([_SIGMA_M**2, _SIGMA_MPS**2]))
    after = covariances - gains @ shared.swapaxes(-1, -2)
    return errors + (gains @ surprises)[..., 0], (after + after.swapaxes(-1, -2)) / 2
