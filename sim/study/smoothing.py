"""The shipped scenes' tracks, as the filter gives them and smoothed, against the truth."""

import math
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.evaluation.scoring import is_blind_to_height, usual_cutoff_m
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.wire.messages import Track
from fusion_node.wire.recording import Message
from sim.flights import Flights
from sim.scenario import load_scenario
from sim.study.faults import flown

# By example, how long a run is.
SECONDS = {
    **dict.fromkeys(("paper", "drone", "anchors"), 60),
    **dict.fromkeys(("aircraft", "dongles", "passive", "radars", "weather", "airport"), 90),
    **dict.fromkeys(("bearings", "rotating", "plots", "sound"), 180),
    "hydrophones": 600,
}


class Outcome(NamedTuple):
    """Over all the rows of the tracks, each against the target that is nearest to most of its track's."""

    rmse_m: float
    nees: float
    false: int  # tracks that were mostly far from that target, and are left out


def tracks_of(network: Network, messages: list[Message], smooths: bool) -> list[Track]:
    tracks: list[Track] = []
    run = Run(network.with_tracking().unhurried(), take_tracks=tracks.extend, smooths=smooths)
    for _ in solve_messages(run, messages):
        pass
    return [each for each in tracks if not each.ended]


def _outcome(flights: Flights, network: Network, messages: list[Message], smooths: bool) -> Outcome:
    tracks, axes = tracks_of(network, messages, smooths), 2 if is_blind_to_height(network) else 3
    numbers = np.array([each.track for each in tracks])
    truths_m = flights.positions_m(np.array([[each.time_us / 1e6] for each in tracks]))
    gaps_m = np.array([each.position_m for each in tracks])[:, None] - truths_m
    targets = np.linalg.norm(gaps_m[..., :axes], axis=2).argmin(axis=1)
    is_true = np.ones(len(tracks), bool)
    for number in set(numbers.tolist()):
        own = numbers == number
        targets[own] = target = np.bincount(targets[own]).argmax()
        distances_m = np.linalg.norm(gaps_m[own, target, :2], axis=1)
        is_true[own] = np.median(distances_m) < usual_cutoff_m(network)
    errors_m = gaps_m[np.arange(len(tracks)), targets, :axes][is_true]
    covariances = np.array([each.covariance_m2 for each in tracks])[is_true, :axes, :axes]
    nees = (errors_m * np.linalg.solve(covariances, errors_m[..., None])[..., 0]).sum(axis=1)
    rmse_m = math.sqrt(np.square(errors_m).sum(axis=1).mean())
    return Outcome(rmse_m, float(nees.mean()), len(set(numbers[~is_true].tolist())))


def trial(name: str, seed: int) -> tuple[Outcome, Outcome]:
    """The filter's, and the smoother's."""
    scenario, network = load_scenario(name)
    messages = flown(scenario, network, SECONDS[name], seed)
    flights = Flights(scenario.targets, network)
    return _outcome(flights, network, messages, False), _outcome(flights, network, messages, True)
