"""`fusion_node.solve` and `fusion_node.Fusion` against the command and a live node."""

import pydoc
import tomllib

import msgspec
import numpy as np
import pandas as pd
import pytest

import fusion_node
from fusion_node.config.schema import EXAMPLES
from fusion_node.wire.messages import frames_of
from tests.support.commands import refusal, run
from tests.support.scenes import ROOT, paper_reports
from tests.support.trials import Trial

# One of each kind, and of each form of table.
KINDS = ["drone", "sound", "passive", "airport", "anchors", "plots", "bearings", "dongles"]


def simulated_table(name, folder):
    run("radar-sim", "--scenario", name, "--snr", 20, "--dwells", 60, "--table", folder / "t.csv")
    return folder / "t.csv", EXAMPLES / name / "node.toml"


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.sweep_except("drone-True", "sound-False")
def test_a_data_frame_gives_the_rows_of_the_commands_files(name, smooth, tmp_path, capfd):
    table, config = simulated_table(name, tmp_path)
    flags = "--output", tmp_path / "e.csv", "--tracks", tmp_path / "k.csv", *["--smooth"] * smooth
    said = run("fusion-node", "solve", table, "--config", config, *flags).stderr
    frame = pd.read_csv(table, dtype={"emitter": str, "signal": str})
    solution = fusion_node.solve(frame, tomllib.loads(config.read_text()), smooth=smooth)
    assert capfd.readouterr() == ("", "")
    for own, file in ((solution.estimates, "e.csv"), (solution.tracks, "k.csv")):
        written = pd.read_csv(tmp_path / file, dtype={"emitter": str, "signal": str})
        assert len(written)
        pd.testing.assert_frame_equal(own, written, check_dtype=False, rtol=1e-9)
    assert solution.account.splitlines()[-1] in said


def paper_columns(count=30):
    delays = {
        f"{each['sensor']}_s": np.full(count, each["delays_s"][0]) for each in paper_reports(0)
    }
    return {"time_s": np.arange(count) / 10} | delays


def test_columns_may_be_a_mapping_and_times_an_index_of_dates():
    columns = paper_columns()
    plain = fusion_node.solve(columns, tracks=False)
    start = pd.Timestamp("2027-01-02 13:00", tz="Europe/Berlin")
    dates = pd.Index(start + pd.to_timedelta(columns.pop("time_s"), "s"), name="time")
    dated = fusion_node.solve(pd.DataFrame(columns | {"run": 7}, dates), keep=["run"])
    assert dated.estimates.x_m.tolist() == plain.estimates.x_m.tolist()
    assert dated.estimates.time_s[0] == start.timestamp()
    assert set(dated.estimates.run) == {7}
    assert (len(plain.tracks), dated.tracks.ended.sum()) == (0, 1)


def test_a_bad_cell_costs_only_its_row():
    frame = pd.DataFrame(paper_columns()).astype({"rx1_s": object})
    frame.loc[3, "rx1_s"] = "oops"
    solution = fusion_node.solve(frame)
    assert solution.estimates.x_m.isna().tolist() == [k == 3 for k in range(30)]
    assert "line 5, column rx1_s: 'oops'" in solution.account


def test_bad_input_raises_the_commands_message(tmp_path):
    frame = pd.DataFrame({"time_s": [0.0], "north_us": [1.0]})
    frame.to_csv(tmp_path / "table", index=False)
    with pytest.raises(fusion_node.InputError) as raised:
        fusion_node.solve(frame)
    assert refusal("fusion-node", "solve", "table", cwd=tmp_path) == f"fusion-node: {raised.value}"


@pytest.mark.parametrize(
    ("table", "config", "cause"),
    [
        (paper_columns(), {"node": {"idd": "a"}, "transmitter": {}}, "did you mean id"),
        (paper_columns(), "missing.toml", "no such file"),
        (paper_columns(), 3, "path or a mapping"),
        ([1, 2], None, "must be a DataFrame"),
        (paper_columns() | {"tx_s": [1e-4]}, None, "from 1 to 30 rows"),
        (paper_columns() | {"tx_s": 1e-4}, None, "a value for each row"),
        ({}, None, "no header"),
        (paper_columns(0), None, "none of the input"),
    ],
)
def test_all_bad_input_raises_one_exception(table, config, cause):
    with pytest.raises(fusion_node.InputError, match=cause):
        fusion_node.solve(table, config)


def _comparable(messages):
    rows = (
        each if isinstance(each, dict) else msgspec.msgpack.decode(msgspec.msgpack.encode(each))
        for each in messages
    )
    return [
        {key: value for key, value in row.items() if key not in ("run", "numbering")}
        for row in rows
    ]


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.sweep_except("drone")
def test_fusion_gives_a_live_nodes_messages(name, start_node, tmp_path):
    trial = Trial(name, 30 if name in ("plots", "airport") else 8, tmp_path)
    # With so long a timeout, no dwell is closed by either one's clock.
    node = start_node(config=trial.network.config, timeout_s=600)
    run("radar-sim", "play", trial.recording, "--connect", node.input, "--speed", 0)
    node.wait_until(lambda: node.counters["reports_received"] == len(trial.reports))
    assert node.stop() == 0
    fusion, messages = fusion_node.Fusion(node.config_file), fusion_node.Messages()
    for _, report in trial.reports:
        messages += fusion.add(msgspec.msgpack.decode(frames_of(report)[1]), arrival_s=0.0)
    messages += fusion.finish()
    assert messages.estimates and messages.tracks
    assert _comparable(messages.estimates) == _comparable(node.estimates)
    assert _comparable(messages.tracks) == _comparable(node.tracks)


def test_a_dwell_that_lacks_a_report_waits_on_the_reports_own_time():
    fusion = fusion_node.Fusion()
    assert not any(map(fusion.add, paper_reports(0)[:-1]))
    (estimate,) = fusion.add(paper_reports(200_000)[0])
    assert (estimate.time_us, estimate.flags[0]) == (0, "partial")


def test_a_bad_report_raises_and_spoils_nothing():
    fusion, (*first, last) = fusion_node.Fusion(), paper_reports(0)
    for report in first:
        fusion.add(report | {"delays_s": np.array(report["delays_s"])})
    for bad, cause in (
        (last | {"sensor": "x"}, "unknown_sensor"),
        (last | {"time_us": "0"}, "time_us"),
        ([], "mapping"),
    ):
        with pytest.raises(fusion_node.InputError, match=cause):
            fusion.add(bad)
    assert len(fusion.add(last).estimates) == 1
    assert not fusion.add(last)
    assert fusion.counters["reports_rejected"] == 3
    fusion.finish()
    with pytest.raises(fusion_node.InputError, match="finished"):
        fusion.add(last)


def test_help_shows_them():
    text = pydoc.render_doc(fusion_node, renderer=pydoc.plaintext)
    assert all(
        words in text for words in ("class Fusion", "solve(table", "InputError", "arrival_s")
    )


def test_the_example_goes_from_a_data_frame_to_a_plot(tmp_path):
    out = run("python", ROOT / "examples" / "notebook.py", cwd=tmp_path).stdout
    fixes_m, tracks_m, smoothed_m = (float(line.split()[-2]) for line in out.splitlines()[:3])
    assert smoothed_m < tracks_m < fixes_m
    assert (tmp_path / "walk.png").read_bytes().startswith(b"\x89PNG")
