"""What the node keeps for the live page and the residuals."""

import pytest

from tests.support.offline import OfflineNode
from tests.support.scenes import paper_reports


def kept_and_published(node, rate_hz, seconds):
    kept, count = set(), round(rate_hz * seconds)
    for time_us in range(count):
        node.take(*paper_reports(time_us))
        node.solve(after_s=1 / rate_hz)
        kept.add(node.health.recent_estimates[-1][1].seq)
    return len(kept), count


def test_a_quiet_node_keeps_every_estimate():
    kept, published = kept_and_published(OfflineNode(), 200, 2)
    assert kept == published


def test_a_busy_node_keeps_a_sample_but_times_them_all():
    node = OfflineNode()
    kept, published = kept_and_published(node, 2000, 2)
    assert kept == pytest.approx(250 * (2 + 0.5), abs=2)
    assert sum(node.health.update(node.now)["latency"]["counts"]) == published


def test_a_large_batch_does_not_freeze_the_page():
    node = OfflineNode()
    for time_us in range(2000):
        node.take(*paper_reports(time_us))
    node.solve()
    node.now += 0.1
    (newest,) = node.estimates_of(paper_reports(2000))
    assert node.health.recent_estimates[-1][1] is newest
