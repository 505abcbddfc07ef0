"""The messages that the kernel writes, against `locate`, pymap3d and another MessagePack library."""

import msgpack
import msgspec
import numpy as np
import pymap3d
import pytest
from msgspec.structs import replace

from fusion_node import locate
from fusion_node.config.network import Network
from fusion_node.config.schema import Site, Targets
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell, messages_of
from fusion_node.model.links import Corrections, Links
from fusion_node.wire.messages import Report
from tests.support.scenes import PAPER, TARGET_M, exact_delays

TIMES_US = (-(2**63), -33, -32, -1, 0, 127, 128, 2**32, 2**63 - 1)


def reports_of(network, time_us, delays_s):
    pairs = enumerate(zip(network.ids, delays_s, strict=True))
    return {i: Report(1, name, time_us, [delay]) for i, (name, delay) in pairs}


def noisy_dwells(network, seed):
    """Some are far enough off to be flagged."""
    rng, exact = np.random.default_rng(seed), exact_delays(PAPER.positions_m, TARGET_M)
    delays = rng.normal(exact, np.multiply(PAPER.sigmas_s, 2), (len(TIMES_US), 5)).tolist()
    return [Dwell(t, reports_of(network, t, own)) for t, own in zip(TIMES_US, delays, strict=True)]


@pytest.mark.parametrize("seed", range(10))
def test_a_message_holds_the_fix(seed):
    rng = np.random.default_rng(seed)
    origin = rng.uniform(-90, 90), rng.uniform(-180, 180), rng.uniform(-100, 5000)
    node = replace(PAPER.config.node, id="n" * (1 + 7 * seed), origin=Site(*origin))
    network = Network(replace(PAPER.config, node=node, tracking=None))
    solved = Pipeline(network, new_counters(), run=seed).solve(noisy_dwells(network, seed))
    assert [each.dwell.time_us for each in solved] == list(TIMES_US)
    for seq, (each, message) in enumerate(zip(solved, messages_of(solved), strict=True)):
        found = msgpack.unpackb(message)
        assert found == msgpack.unpackb(msgspec.msgpack.encode(each.estimate))
        assert (found["seq"], found["time_us"]) == (seq, each.dwell.time_us)
        assert (found["node"], found.get("run", 0)) == (node.id, seed)
        assert found["flags"] == list(each.flags)
        assert [echo["sensor"] for echo in found["measurements"]] == list(network.ids)
        place = list(found["geodetic"].values())
        assert pymap3d.geodetic2enu(*place, *origin) == pytest.approx(found["position_m"], abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_an_estimate_is_the_same_beside_a_crowded_dwell_and_from_locate(seed):
    """One crowded dwell makes drafts of its whole batch."""
    network = PAPER.with_tracking(False)
    dwells = noisy_dwells(network, seed)[1:-1]
    crowded = Dwell(5, reports_of(network, 5, exact_delays(PAPER.positions_m, TARGET_M).tolist()))
    crowded.reports[1].delays_s.insert(0, 2e-4)
    alone = Pipeline(network, new_counters()).solve(noisy_dwells(network, seed)[1:6])
    *beside, last = Pipeline(network, new_counters()).solve([*dwells[:5], crowded])
    assert [each.estimate for each in alone] == [each.estimate for each in beside]
    assert [echo.index for echo in last.estimate.measurements] == [0, 1, 0, 0, 0]
    for each in alone:
        delays_s = [report.delays_s[0] for report in each.dwell.reports.values()]
        fix = locate(PAPER.positions_m, delays_s, PAPER.sigmas_s, beam=PAPER.beam)
        for name in ("position_m", "covariance_m2", "posterior_mean_m", "posterior_covariance_m2"):
            np.testing.assert_allclose(getattr(each.estimate, name), getattr(fix, name), rtol=1e-5)


@pytest.mark.parametrize("extent_m", [0.0, 30.0])
def test_the_usual_dwell_has_the_paths_of_its_detections(extent_m):
    links = Links(Network(replace(PAPER.config, targets=Targets(extent_m=extent_m))))
    links.correct(Corrections({2: 17.0}, stretch=0.01))
    reports = reports_of(PAPER, 0, np.linspace(1e-4, 2e-4, 5).tolist())
    reports[3].sigma_s = [3e-8]
    each = [links.detections(i, report, reports[0])[0][:2] for i, report in reports.items()]
    assert list(zip(*links.lone_paths(range(5), reports), strict=True)) == each
    for change in ({"delays_s": []}, {"position_m": (0, 0, 0)}, {"rates_mps": [1.0]}):
        assert links.lone_paths(range(5), reports | {4: replace(reports[4], **change)}) is None
