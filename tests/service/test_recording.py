import resource
import signal

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusion_node.config.schema import Recording
from fusion_node.errors import InputError
from fusion_node.wire.recorder import Recorder
from fusion_node.wire.recording import read_recording
from tests.support.commands import refusal, run, started
from tests.support.scenes import ROOT, TARGET_M

# Made by a node from three noise-free dwells of the paper's network, and one bad message.
VERSION_1 = ROOT / "tests" / "fixtures" / "e5edf84" / "recording-v1.msgpack"


def records_of(*paths):
    return [record for path in paths for record in read_recording(path, lambda _: None)]


def replay(node, path):
    run("radar-sim", "play", path, "--connect", node.input, "--speed", 0)
    node.settle(len(records_of(*sorted(path.iterdir()) if path.is_dir() else [path])))


def without_run(estimates):
    return [estimate | {"run": None} for estimate in estimates]


def test_rotated_files_replay_to_the_same_estimates(start_node, tmp_path):
    first = start_node(timeout_s=30, recording=Recording("tapes", max_file_bytes=20_000))
    flags = ["--scenario", "traffic", "--snr", 20, "--dwells", 200, "--rate", 200]
    run("radar-sim", *flags, "--connect", first.input)
    first.settle(1000)
    first.stop()
    sizes = [path.stat().st_size for path in (tmp_path / "tapes").iterdir()]
    assert len(sizes) > 5
    assert max(sizes) <= 20_000

    second = start_node(timeout_s=30)
    replay(second, tmp_path / "tapes")
    assert without_run(second.estimates) == without_run(first.estimates) != []


def test_a_file_replays_after_sigkill(start_node, tmp_path):
    first = start_node(recording=Recording("tapes"))
    flags = ["--scenario", "paper", "--snr", 20, "--rate", 500]
    with started("radar-sim", *flags, "--connect", first.input):
        first.wait_until(lambda: len(first.estimates) > 200)
        first.stop(signal.SIGKILL)
    second = start_node()
    replay(second, tmp_path / "tapes")
    assert without_run(second.estimates[: len(first.estimates)]) == without_run(first.estimates)


def test_a_disk_that_takes_no_more_stops_the_recording_and_not_the_node(
    start_node, radar_for, tmp_path
):
    node = start_node(recording=Recording("tapes"))
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (5000, 5000))
    radar = radar_for(node)
    assert "tapes" in node.wait_for_problem("recording_stopped", radar.dwell)["message"]
    radar.dwell()
    radar.assert_each_solved_once()
    assert node.stop() == 0
    (path,) = (tmp_path / "tapes").iterdir()
    assert path.stat().st_size == 5000
    assert len(records_of(path)) > 40


def test_version_1_still_plays(node):
    replay(node, VERSION_1)
    assert [e["position_m"] for e in node.estimates] == [pytest.approx(TARGET_M, abs=1e-3)] * 3
    assert node.counters["reports_rejected_malformed"] == 1


def test_a_file_cut_anywhere_gives_its_whole_records(tmp_path):
    data, whole, path = VERSION_1.read_bytes(), records_of(VERSION_1), tmp_path / "cut.msgpack"
    for size in range(len(data)):
        path.write_bytes(data[:size])
        kept = records_of(path)
        assert kept == whole[: len(kept)]
        assert (
            sum(len(msgpack.packb(record)) for record in whole[len(kept) + 1 :]) < len(data) - size
        )


def test_only_the_newest_files_are_kept(tmp_path):
    (tmp_path / "other-00000001-20260101T000000Z.msgpack").touch()
    recorder = Recorder(tmp_path, "a", 1024, keep_files=2)
    for number in range(10):
        recorder.write(number, [bytes(600)])
    recorder.close()
    assert [arrival for arrival, _ in records_of(*sorted(tmp_path.iterdir()))] == [8, 9]
    assert len(list(tmp_path.iterdir())) == 3


def test_a_later_version_is_refused(tmp_path):
    path = tmp_path / "later.msgpack"
    path.write_bytes(msgpack.packb({"format": "fusion-node-recording", "v": 2}))
    assert "later release" in refusal("radar-sim", "play", path)


@settings(max_examples=300)
@given(st.integers(0, 400), st.integers(0, 8), st.binary(max_size=8))
def test_a_damaged_file_gives_records_or_a_clear_error(tmp_path, at, cut, noise):
    data, path = bytearray(VERSION_1.read_bytes()), tmp_path / "damaged.msgpack"
    data[at : at + cut] = noise
    path.write_bytes(data)
    try:
        records = records_of(path)
    except InputError as error:
        assert "recording" in str(error)
    else:
        assert all(isinstance(frame, bytes) for _, frames in records for frame in frames)
