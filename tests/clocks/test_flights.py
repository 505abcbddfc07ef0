"""The clocks are kept before numba loads, so they compute paths of their own. Those must be `predict`'s."""

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.calibration.clocks.beacons import Beacons
from fusion_node.calibration.clocks.pings import BeaconArrival
from fusion_node.config.network import Network
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import PATH
from tests.support.example_scenes import Scene

BEACON_M, BEACON_SIGMA_M = (20e3, -30e3, 9e3), 7.0


@pytest.mark.parametrize("refractivity", [0.0, 315.0])
def test_a_beacons_flights_and_their_covariance_are_those_of_the_measurement_model(refractivity):
    config = Scene("aircraft").network.config
    node = replace(config.node, refractivity=refractivity)
    clocks = replace(config.clocks, beacon_sigma_m=BEACON_SIGMA_M)
    network = Network(replace(config, node=node, clocks=clocks))
    beacons, speed_mps = Beacons(network), network.speed_mps
    arrivals = [
        BeaconArrival(i, ("beacon", None), 0, 0.0, 1e-7, site_m, BEACON_M, True)
        for i, site_m in enumerate(network.positions_m)
    ]
    predicted = predict_arrays(network.world, PATH, BEACON_M, network.positions_m)
    flights_s, covariance = beacons.flights_s(arrivals)
    assert speed_mps * flights_s == pytest.approx(predicted.value, abs=1e-3)
    assert network.path_m(BEACON_M, network.positions_m[0]) == pytest.approx(
        predicted.value[0], abs=1e-3
    )
    # The air lengthens a path by at most its refractivity, in parts per million.
    share = 1e-6 * refractivity + 1e-12
    rough_m = [speed_mps * beacons.rough_flight_s(heard) for heard in arrivals]
    assert rough_m == pytest.approx(predicted.value, rel=share)
    directions = np.asarray(predicted.by_site)
    expected = directions @ directions.T
    assert covariance * (speed_mps / BEACON_SIGMA_M) ** 2 == pytest.approx(expected, abs=2 * share)
