"""A replay into a node that records neither doubles nor deletes what is replayed."""

import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Recording
from fusion_node.offline.stored import stored_messages
from fusion_node.wire.messages import frames_of
from fusion_node.wire.recorder import Recorder
from fusion_node.wire.recording import read_recording
from tests.support.commands import run
from tests.support.example_scenes import Scene
from tests.support.scenes import PAPER
from tests.support.tables import command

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


@pytest.mark.parametrize(("count", "first_try"), [(200, 20), (200, 100), (10, 10)])
def test_a_replay_that_is_started_again_is_not_recorded(count, first_try, tmp_path):
    record(tmp_path, trial := numbered(0, count))
    recorder, later = Recorder(tmp_path, "a", 1024, None), numbered(500, 505)
    for k, messages in enumerate((trial[:first_try], trial, later)):
        recorder.write_all(k * PAUSE_US, messages)
    recorder.close()
    assert messages_in(tmp_path) == trial + later
    assert recorder.replayed == first_try + count


def test_a_recording_is_read_only_as_far_as_it_reached(tmp_path):
    recorder, warnings = Recorder(tmp_path, "a", 1 << 20, None), []
    recorder.write_all(0, numbered(0, 10))
    messages = stored_messages(list(tmp_path.iterdir()), PAPER, warnings.append)
    recorder.write_all(0, numbered(10, 20))
    recorder.close()
    assert ([frames for _, frames in messages], warnings) == (numbered(0, 10), [])


def test_a_file_with_only_a_header_is_no_run(tmp_path):
    record(tmp_path, numbered(0, 10), run=1)
    record(tmp_path, [], run=2)
    warnings = []
    assert len(list(stored_messages(sorted(tmp_path.iterdir()), PAPER, warnings.append))) == 10
    assert warnings == []


def test_solve_names_a_sensor_that_the_config_lacks(tmp_path):
    scene = Scene("drone")
    reports = [report for step in scene.steps(10) for report in step]
    record(tmp_path / "tapes", map(frames_of, reports))
    *unknown, known = scene.config.receivers
    renamed = (replace(receiver, id=f"other-{receiver.id}") for receiver in unknown[:2])
    config = replace(scene.config, receivers=(*renamed, *unknown[2:], known))
    said = command("solve", tmp_path / "tapes", Network(config))[1]
    assert "problem (unknown_sensor)" in said and f"last {unknown[1].id!r}" in said
    assert "min_receivers" not in said
