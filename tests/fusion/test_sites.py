"""One scene, described in several ways, gives one answer."""

from itertools import islice

import numpy as np
import pymap3d
import pytest
from msgspec.structs import astuple, replace

from fusion_node import Beam, locate
from fusion_node.config.geodesy import LocalFrame
from fusion_node.config.network import Network
from fusion_node.config.schema import Node, Site, Solver
from sim.scenario import SensorTruth, load_scenario
from sim.traffic import Traffic
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, TARGET_M, C, exact_delays, paper_reports

ORIGIN = Site(52.0, 4.4, 45.0)


def network_with(change=lambda sensor: sensor, receiver_keys=None, **tables):
    config = PAPER.config
    receivers = tuple(replace(change(one), **receiver_keys or {}) for one in config.receivers)
    return Network(
        replace(config, transmitter=change(config.transmitter), receivers=receivers, **tables)
    )


def surveyed(sensor):
    site = Site(*map(float, pymap3d.enu2geodetic(*sensor.position_m, *astuple(ORIGIN))))
    return replace(sensor, position_m=None, site=site)


def solve_one(network, delays_s):
    pairs = zip(paper_reports(1), np.asarray(delays_s).tolist(), strict=True)
    (estimate,) = OfflineNode(network).estimates_of([r | {"delays_s": [d]} for r, d in pairs])
    return estimate


@pytest.mark.parametrize("origin", [ORIGIN, None], ids=["origin given", "the transmitter's site"])
def test_wgs84_sites_give_the_local_answer(origin):
    network = network_with(surveyed, node=Node(origin=origin))
    estimate = solve_one(network, exact_delays(PAPER.positions_m, TARGET_M))
    assert estimate.position_m == pytest.approx(TARGET_M, abs=1e-3)
    back = pymap3d.geodetic2enu(*astuple(estimate.geodetic), *astuple(ORIGIN))
    assert back == pytest.approx(TARGET_M, abs=1e-3)


def test_direct_path_delays_offsets_and_speed_give_the_same_answer():
    delays = exact_delays(PAPER.positions_m, TARGET_M)
    direct = np.linalg.norm(PAPER.positions_m, axis=1) / C
    described = [
        (network_with(receiver_keys={"delay_reference": "direct_path"}), delays - direct),
        (network_with(lambda sensor: replace(sensor, delay_offset_s=3e-6)), delays + 3e-6),
        (network_with(node=Node(propagation_speed_mps=1500.0)), delays * C / 1500),
    ]
    for network, reported in described:
        assert solve_one(network, reported).position_m == pytest.approx(TARGET_M, abs=1e-3)


def test_the_simulator_and_the_node_agree_on_moving_surveyed_direct_path_sensors():
    keys = {"delay_reference": "direct_path", "delay_offset_s": 1e-6}
    network = network_with(surveyed, keys, node=Node(origin=ORIGIN))
    movers = (SensorTruth("tx", velocity_mps=(20, 5, 0)), SensorTruth("rx2", 0, (-30, 40, 2)))
    scenario = replace(load_scenario("paper")[0], sensors=movers, rate_hz=1.0)
    node = OfflineNode(network)
    for dwell in islice(Traffic(scenario, network, np.inf), 3):
        (estimate,) = node.estimates_of(dwell.reports)
        assert estimate.position_m == pytest.approx(dwell.targets_m[0], abs=1e-3)
    assert dwell.reports[2].position_m == pytest.approx((913, 621, 768), abs=1e-3)


@pytest.mark.parametrize("origin", [ORIGIN, Site(-33.9, 179.99, 0), Site(89.999, -70, 3000)])
def test_geodetic_output_inverts_pymap3d(origin):
    for point in np.random.default_rng(0).uniform(-3e5, 3e5, (200, 3)):
        place = LocalFrame(origin).geodetic(point)
        back = pymap3d.geodetic2enu(*astuple(place), *astuple(origin))
        assert back == pytest.approx(point, abs=1e-5)


def test_the_node_runs_the_solver_of_locate():
    delays = np.random.default_rng(0).normal(exact_delays(PAPER.positions_m, TARGET_M), 3e-7)
    estimate = solve_one(PAPER, delays)
    fix = locate(PAPER.positions_m, delays, PAPER.sigmas_s, PAPER.beam)
    for name in ("position_m", "covariance_m2", "posterior_mean_m", "posterior_covariance_m2"):
        assert getattr(estimate, name) == getattr(fix, name).tolist()


def test_the_geometry_cache_hits_when_the_beam_returns_and_is_bounded():
    node = OfflineNode(network_with(solver=Solver(geometry_cache_entries=256)))

    def look(time_us, step):
        reports = paper_reports(time_us)
        reports[0]["beam"] = Beam(90 - step / 1000, 0, 7, 5)
        (estimate,) = node.estimates_of(reports)
        assert estimate.position_m == pytest.approx(TARGET_M, abs=1e-3)
        return node.counters["bounds_cache_hits"], node.counters["bounds_cache_misses"]

    assert [look(k, k % 10) for k in range(30)][-1] == (20, 10)
    assert [look(k, k) for k in range(100, 356)][-1] == (20, 266)
    assert look(1000, 355) == (21, 266)
    assert look(1001, 0) == (21, 267)
