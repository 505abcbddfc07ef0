"""A multi-target Stone Soup tracker on a node's live stream: python examples/tracker.py [ENDPOINT]

It prints a CSV row each time a confirmed track takes a detection. Needs the `stonesoup` extra.
"""

import argparse
import contextlib
import csv
import sys
from collections import defaultdict
from datetime import timedelta
from itertools import count

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from fusion_node.stonesoup import FusionNodeReader

# Process noise in m²/s³: aircraft turn at about one g, and climb gently.
LEVEL_NOISE, CLIMB_NOISE = 300.0, 5.0
SPEED_SPREAD_MPS, CLIMB_SPREAD_MPS = 200.0, 20.0
GATE_SIGMAS = 6.0


def make_tracker(reader: FusionNodeReader) -> MultiTargetTracker:
    """The state is east, north and up, each followed by its rate."""
    motion = [ConstantVelocity(noise) for noise in (LEVEL_NOISE, LEVEL_NOISE, CLIMB_NOISE)]
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel(motion))
    # Each detection brings its own model. Without the symmetry, rounding can grow between looks.
    updater = KalmanUpdater(measurement_model=None, force_symmetric_covariance=True)
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=GATE_SIGMAS)
    )
    spreads = [0, SPEED_SPREAD_MPS, 0, SPEED_SPREAD_MPS, 0, CLIMB_SPREAD_MPS]
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(6), np.diag(np.square(spreads))),
        deleter=UpdateTimeDeleter(timedelta(seconds=1)),
        data_associator=associator,
        updater=updater,
        min_points=5,
    )
    return MultiTargetTracker(
        initiator=initiator,
        deleter=UpdateTimeDeleter(timedelta(seconds=3)),
        detector=reader,
        data_associator=associator,
        updater=updater,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Track the targets of a fusion node.")
    parser.add_argument("endpoint", nargs="?", default="tcp://127.0.0.1:5556")
    parser.add_argument("--timeout", type=float, help="end after so many seconds with no estimate")
    arguments = parser.parse_args()

    reader = FusionNodeReader(arguments.endpoint, timeout_s=arguments.timeout)
    print("connected to node", reader.subscriber.receive_status()["node"], file=sys.stderr)
    writer, names = csv.writer(sys.stdout), defaultdict(count(1).__next__)
    writer.writerow(["time_us", "detection", "track", "x_m", "y_m", "z_m"])
    for _, tracks in make_tracker(reader):
        for track in tracks:
            if hypothesis := getattr(track.state, "hypothesis", None):
                estimate = hypothesis.measurement.metadata["estimate"]
                position = (f"{value:.1f}" for value in track.state_vector[::2, 0])
                writer.writerow([estimate.time_us, estimate.detection, names[track.id], *position])
        sys.stdout.flush()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
