"""`tail --tracks` gives the motion on the target's own north and up."""

import msgpack
import pytest
import zmq

from tests.support.commands import PATIENCE_S, started
from tests.support.far_flight import ORIGIN, PLACE, far_track

LEVEL_AND_NORTH = ["230", "0", "0.0"]


def status(run, origin):
    return {"node": "far", "run": run, "state": "ready", "origin": origin}


def motions_shown(*messages):
    """The speed, course and climb of each track that a stand-in for a node sends."""
    count = sum("track" in message for message in messages)
    with zmq.Context.instance().socket(zmq.XPUB) as node:
        node.linger, node.rcvtimeo = 0, 1000 * PATIENCE_S
        endpoint = f"tcp://127.0.0.1:{node.bind_to_random_port('tcp://127.0.0.1')}"
        with started("fusion-node", "tail", endpoint, "--tracks", "--count", count) as tail:
            assert {node.recv(), node.recv()} == {b"\x01track/", b"\x01status/"}
            for message in messages:
                name = b"track/far/" if "track" in message else b"status/far/"
                node.send_multipart([name, msgpack.packb(message)])
            lines = tail.communicate(timeout=PATIENCE_S)[0].splitlines()
    return [line.split()[-3:] for line in lines[1:]]


@pytest.mark.parametrize("status_at", [0, 1, 2])
def test_level_flight_far_from_the_origin_has_no_climb_whenever_the_status_comes(status_at):
    messages = [far_track(seq=0), far_track(seq=1)]
    messages.insert(status_at, status(1, ORIGIN))
    assert motions_shown(*messages) == [LEVEL_AND_NORTH] * 2


def test_the_origin_of_one_run_is_not_taken_for_the_next():
    overhead = far_track(run=2) | {"position_m": [0, 0, 0], "velocity_mps": [0, 230, 0]}
    messages = status(1, ORIGIN), far_track(), overhead, status(2, PLACE)
    assert motions_shown(*messages) == [LEVEL_AND_NORTH] * 2


def test_a_run_that_never_told_its_origin_shows_no_motion():
    assert motions_shown(far_track(), status(2, ORIGIN)) == [["?", "?", "?"]]
