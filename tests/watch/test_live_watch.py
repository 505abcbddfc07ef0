"""Events and the history of a real node."""

import signal
import time

import msgspec
import numpy as np
import pytest

from fusion_node.client import EventSubscriber
from fusion_node.config.schema import History
from fusion_node.history.reader import HistoryReader
from sim.scenario import load_scenario
from tests.support.commands import PATIENCE_S, run, started
from tests.support.watch import simulator

CONFIG = load_scenario("watch")[1].config


def of_kind(node, kind):
    return [event for event in node.events if event["kind"] == kind]


def test_events_reach_every_reader_and_a_reload_moves_the_fence(start_node, cleanup):
    node = start_node(config=CONFIG, history=History("history"))
    client = cleanup.enter_context(EventSubscriber(node.output, timeout_s=PATIENCE_S))
    tail = cleanup.enter_context(started("fusion-node", "tail", "--events", node.output))
    (raised,) = node.wait_until(lambda: of_kind(node, "problem_raised"))
    with simulator(node):
        (entered,) = node.wait_until(lambda: of_kind(node, "entered"))
        assert raised["code"] in [event["code"] for event in of_kind(node, "problem_cleared")]
        own = [track for track in node.tracks if track["track"] == entered["track"]]
        first = next(track for track in own if track["zones"])
        assert (first["zones"], first["time_us"]) == ([entered["zone"]], entered["time_us"])
        assert first["numbering"] == entered["numbering"]

        while (event := client.receive()).kind != "entered":
            pass
        assert msgspec.msgpack.decode(msgspec.msgpack.encode(event)) == entered
        assert "fence" in next(line for line in tail.stdout if "entered" in line)
        assert node.wait_until(lambda: node.logged("zone entered"))[0]["zone"] == "fence"
        node.wait_until(lambda: 'zone="fence"} 1' in node.get("/metrics")[1])
        asking = "fusion-node", "history", "--config", node.config_file, "--events"
        node.wait_until(lambda: "entered" in run(*asking, "--zone", "fence").stdout)

        text = node.config_file.read_text()
        node.config_file.write_text(text.replace('"fence"', '"yard"'))
        node.process.send_signal(signal.SIGHUP)
        node.wait_until(lambda: len(of_kind(node, "entered")) > 1)
    crossings = [(e["kind"], e["zone"], e["track"]) for e in node.events if e["zone"]][1:3]
    assert crossings == [("left", "fence", entered["track"]), ("entered", "yard", entered["track"])]
    assert {(track["track"], track["ended"]) for track in node.tracks} == {
        (k, False) for k in (1, 2, 3)
    }
    assert np.all(np.diff([event["seq"] for event in node.events]) == 1)
    assert node.get("/history?from_us=0&to_us=600000001")[0] == 400


def test_a_history_that_cannot_be_written_stops_nothing_and_loses_nothing(start_node, tmp_path):
    (blocker := tmp_path / "history").write_text("a file in the folder's place")
    node = start_node(config=CONFIG, history=History("history"))
    with simulator(node):
        assert "history" in node.wait_for_problem("history_not_written")["message"]
        node.wait_until(lambda: node.tracks)
        blocker.unlink()
        node.wait_until(
            lambda: "history_not_written" in [e["code"] for e in of_kind(node, "problem_cleared")]
        )
    assert node.stop() == 0
    blocks = HistoryReader(blocker, "drone", pytest.fail).tracks()
    assert [track.seq for own in blocks for track in own] == [track["seq"] for track in node.tracks]


@pytest.mark.sweep_except("0")
@pytest.mark.parametrize("seed", range(6))
def test_after_a_kill_the_history_holds_all_but_the_last_seconds(start_node, tmp_path, seed):
    """Each case of the sweep kills four nodes in turn, and each opens what the one before has left."""
    rng, due = np.random.default_rng(seed), set()
    for _ in range(4 if seed else 1):
        node = start_node(config=CONFIG, history=History("history"))
        with simulator(node):
            node.wait_until(lambda node=node: node.tracks)
            node.listen(rng.uniform(0, 3))
            due |= {(track["run"], track["seq"]) for track in node.tracks}
            # The five seconds are the promise itself, and no wait for something to happen.
            time.sleep(5)
            node.process.kill()
            node.process.wait()
        blocks = HistoryReader(tmp_path / "history", "drone", pytest.fail).tracks()
        assert {(track.run, track.seq) for own in blocks for track in own} >= due
