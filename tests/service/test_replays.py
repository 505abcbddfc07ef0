"""A replay into a node that records neither doubles nor deletes what is replayed."""

import pytest

from fusion_node.config.schema import Recording
from fusion_node.wire.recorder import Recorder
from fusion_node.wire.recording import read_recording
from tests.support.commands import run

PAUSE_US = 10_000_000


def messages_in(folder):
    return [
        frames for path in sorted(folder.iterdir()) for _, frames in read_recording(path, print)
    ]


def record(folder, messages, keep_files=None, run=0):
    recorder = Recorder(folder, "a", 1024, keep_files, run)
    for message in messages:
        recorder.write(PAUSE_US, message)
    recorder.close()
    return recorder


def numbered(first, end):
    return [[b"%20d" % number] for number in range(first, end)]


@pytest.mark.parametrize("keep_files", [1, None])
def test_the_manuals_replay_leaves_the_trial_as_it_was(keep_files, start_node, tmp_path):
    options = {"timeout_s": 30, "recording": Recording("tapes", keep_files=keep_files)}
    first, tapes = start_node(**options), tmp_path / "tapes"
    run("radar-sim", "--snr", 20, "--dwells", 40, "--rate", 200, "--connect", first.input)
    first.settle(200)
    first.stop()
    trial, second = messages_in(tapes), start_node(**options)
    run("radar-sim", "play", tapes, "--connect", second.input, "--speed", 0)
    second.settle(200)
    second.stop()
    assert messages_in(tapes) == trial and len(trial) == 200
    assert (second.counters["records_replayed"], second.counters["records_written"]) == (200, 0)
    assert len(second.estimates) == len(first.estimates) > 0


def test_a_replay_of_many_files_deletes_none_and_new_traffic_is_recorded(tmp_path):
    record(tmp_path, numbered(0, 200))
    again = record(tmp_path, numbered(0, 210), keep_files=1)
    assert messages_in(tmp_path) == numbered(0, 210)
    assert (again.replayed, again.written) == (200, 10)


def test_a_few_messages_that_repeat_by_chance_are_recorded(tmp_path):
    record(tmp_path, numbered(0, 10))
    record(tmp_path, later := numbered(0, 3) + numbered(50, 55))
    assert messages_in(tmp_path) == numbered(0, 10) + later


def test_a_node_that_keeps_restarting_keeps_to_its_room(tmp_path):
    for k in range(30):
        record(tmp_path, numbered(10 * k, 10 * k + 10), keep_files=2)
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 3 * 1024
        before = set(tmp_path.iterdir())
        record(tmp_path, [], keep_files=2)
        assert before < set(tmp_path.iterdir())


def test_solve_says_which_files_are_of_which_run(start_node, radar_for, tmp_path):
    for time_us in (0, PAUSE_US):
        node = start_node(recording=Recording("tapes"))
        (radar := radar_for(node)).time_us = time_us
        radar.dwell()
        radar.assert_each_solved_once()
        node.stop()
    notes = run("fusion-node", "solve", tmp_path / "tapes").stderr
    assert "of 2 runs" in notes and all(
        path.name in notes for path in (tmp_path / "tapes").iterdir()
    )
