"""`evaluate` against what the simulator knows, and on the logs that users bring."""

import json
import re
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import sync_playwright

import fusion_node
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.evaluation import gpx
from fusion_node.evaluation.logs import read_truths
from fusion_node.offline.tables.options import Options
from tests.support.commands import run, system_program
from tests.support.tables import command, command_with_code, write_rows
from tests.support.trials import START_S, Trial


@pytest.fixture(scope="module")
def drone(tmp_path_factory):
    return Trial("drone", 30, tmp_path_factory.mktemp("drone"))


def figures(trial, *flags, network=None):
    out, said, code = command_with_code(
        "evaluate", trial.recording, network or trial.network, "--json", *flags
    )
    assert code == 0, said
    return json.loads(out)


def refused(trial, *flags):
    out, said, code = command_with_code("evaluate", trial.recording, trial.network, *flags)
    assert (out, code) == ("", 2)
    (line,) = said.splitlines()
    return line


def test_a_log_that_is_18_s_ahead_gives_that_offset_and_an_independent_rmse(drone):
    flags = "--truth", drone.gpx(ahead_s=18), "--truth-offset", "auto", "--json"
    found = json.loads(run("fusion-node", "evaluate", drone.recording, *flags).stdout)
    assert found["truth_offset_s"] == pytest.approx(18, abs=0.03)
    assert "GPS time" in found["findings"][0]
    solution = fusion_node.solve(drone.recording)
    for name, rows in (
        ("fixes", solution.estimates),
        ("tracks", solution.tracks.query("not ended")),
    ):
        errors_m = np.linalg.norm(
            rows[["x_m", "y_m", "z_m"]] - drone.truth_m(rows.time_s.values)[:, 0], axis=1
        )
        assert found[name]["rmse_m"] == pytest.approx(
            np.sqrt(np.mean(errors_m[errors_m < 50] ** 2)), rel=0.01
        )
        assert found[name]["count"] == (errors_m < 50).sum()
    assert (len(found["tracks"]["others"]), found["tracks"]["false"]) == (2, 0)
    assert found["tracks"]["held"] > 0.95


def test_other_tracks_are_false_only_if_the_truth_is_complete(drone):
    assert figures(drone, "--truth", drone.gpx(), "--truth-complete")["tracks"][
        "false"
    ] == pytest.approx(2 / 3, abs=0.02)
    logs = [word for j in range(3) for word in ("--truth", drone.gpx(j))]
    found = figures(drone, *logs, "--truth-complete", "--smooth")
    assert (found["tracks"]["false"], found["tracks"]["switches"]) == (0, 0)
    assert found["targets"] == ["drone", "drone (2)", "drone (3)"]
    assert found["tracks"]["rmse_m"] < 0.5 * found["fixes"]["rmse_m"]


def test_an_offset_that_is_not_allowed_for_is_pointed_out(drone):
    (finding,) = figures(drone, "--truth", drone.gpx(ahead_s=1.5))["findings"]
    assert re.search(r"seems to be 1\.[45]\d+ .* ahead.*--truth-offset auto", finding)


@pytest.mark.parametrize(
    "name", ["sound", "plots", "passive", "anchors", "airport", "rotating", "bearings"]
)
@pytest.mark.sweep_except("sound")
def test_each_sensors_figures_are_the_simulators(name, tmp_path):
    trial = Trial(name, 30 if name == "anchors" else 120, tmp_path)
    found = figures(trial, "--truth", trial.csv(), "--truth-complete")
    assert found["tracks"]["held"] > 0.85
    assert not [line for line in found["findings"] if "bias" in line or "noisy" in line]
    for i, own in enumerate(found["sensors"].values()):
        assert 0.4 < own["detection_probability"] <= 1
        if angle := trial.network.azimuths[i]:
            assert np.radians(own["azimuth_noise_deg"]) == pytest.approx(angle.sigma, rel=0.3)
    if name == "passive":
        chances = [own["detection_probability"] for own in found["sensors"].values()]
        assert chances == pytest.approx(
            [trial.scenario.detection.receiver_probability] * 5, abs=0.03
        )


def _with_offset(network, offset_s):
    first, *others = network.config.receivers
    return Network(
        replace(network.config, receivers=(replace(first, delay_offset_s=offset_s), *others))
    )


def test_a_bias_far_beyond_the_gates_is_measured_and_calibrated_away(drone):
    wrong = _with_offset(drone.network, -1e-7)
    found = figures(drone, "--truth", drone.csv(), network=wrong)
    assert found["sensors"]["north"]["bias_s"] == pytest.approx(1e-7, rel=0.01)
    assert abs(found["sensors"]["east"]["bias_m"]) < 0.1
    flags = "--truth", drone.gpx(ahead_s=18), "--truth-offset", "auto"
    out = command("calibrate", drone.recording, wrong, *flags)[0]
    assert abs(tomllib.loads(out)["receivers"][0].get("delay_offset_s", 0.0)) < 1e-9
    assert "RMSE on the last quarter" in out


def test_heights_in_another_datum_are_named_and_still_paired(drone):
    found = figures(drone, "--truth", drone.gpx(geoid_m=150.0, states_geoid=False))
    assert found["height_difference_m"] == pytest.approx(
        150 - drone.network.config.node.geoid_height_m, abs=1
    )
    assert "datum" in found["findings"][0]
    assert found["tracks"]["held"] > 0.95
    assert found["tracks"]["horizontal_rmse_m"] < 1


@pytest.mark.parametrize(
    ("ahead_s", "cause"),
    [
        (7200, "time zone 2 h off"),
        (18 - 315_964_800, "epoch of GPS time"),
        (100 - START_S, "its own start"),
    ],
)
def test_truth_of_another_time_gets_both_spans_and_a_cause(drone, ahead_s, cause):
    line = refused(drone, "--truth", drone.gpx(ahead_s=ahead_s))
    assert "the truth runs from" in line
    assert "2027-01-15 08:00:30 UTC" in line
    assert cause in line


def test_auto_finds_the_offset_of_a_log_that_counts_from_its_start(drone):
    found = figures(drone, "--truth", drone.gpx(ahead_s=100 - START_S), "--truth-offset", "auto")
    assert found["truth_offset_s"] == pytest.approx(100 - START_S, abs=0.03)


def test_swapped_coordinates_are_named(drone):
    rows = [["time_s", "lon", "lat", "height_m"], *drone.geodetic()]
    line = refused(drone, "--truth", write_rows(drone.folder / "swapped.csv", rows))
    assert "swapped" in line
    assert line.count("latitude") == 2


def test_a_drones_own_export_is_read(drone):
    """It has a title, semicolons, decimal commas, local time, feet above sea level, and no fix at first."""
    geoid_m, true = drone.network.config.node.geoid_height_m, list(drone.geodetic(rate_hz=2))
    rows = [
        ["Flight log"],
        ["When", "Latitude", "Longitude", "Alt"],
        ["15.01.2027 08:59:00", "0", "0", "0"],
    ]
    for time_s, *place, height_m in true:
        local = datetime.fromtimestamp(time_s, UTC) + timedelta(hours=1)
        numbers = (
            f"{each:.8f}".replace(".", ",") for each in (*place, (height_m - geoid_m) / 0.3048)
        )
        rows.append([f"{local:%d.%m.%Y %H:%M:%S.%f}", *numbers])
    rows[20][2], said = "lost", []
    options = Options(columns={"time": "When", "altitude_ft": "Alt"}, time_zone="Europe/Berlin")
    path = write_rows(drone.folder / "export.csv", rows, delimiter=";")
    (truth,) = read_truths([path], drone.network, options, said.append)
    assert len(truth.times_s) == len(true) - 1
    assert truth.positions_m == pytest.approx(drone.truth_m(truth.times_s)[:, 0], abs=0.01)
    assert ["line 21" in said[0], "no position" in said[1]] == [True, True]


def test_a_log_has_no_say_in_a_long_gap(drone):
    rows = [["time_s", "x_m", "y_m"], *([t, t, 0] for t in (*range(10), *range(100, 110)))]
    (truth,) = read_truths(
        [write_rows(drone.folder / "gap.csv", rows)], drone.network, Options(), print
    )
    assert truth.at([-1, 4.5, 9, 50, 100, 110])[:, 0] == pytest.approx(
        [np.nan, 4.5, 9, np.nan, 100, np.nan], nan_ok=True
    )
    assert not truth.has_heights


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><gpx>&b;</gpx>', "entities"),
        ('<gpx><rte><rtept lat="1" lon="2"/></rte></gpx>', "no track point"),
        ('<gpx><trk><trkseg><trkpt lat="x" lon="2"><time>2027-01-01</time></trkpt>', "no number"),
        ("<gpx>" * 100, "nested"),
        ("time,x", "not valid GPX"),
    ],
)
def test_a_bad_gpx_file_gets_one_line(drone, text, cause):
    (path := drone.folder / "bad.gpx").write_text(text)
    assert cause in refused(drone, "--truth", path)


def test_a_gpx_file_past_the_limit_is_refused_unread(drone):
    with (path := drone.folder / "large.gpx").open("wb") as file:
        file.truncate(gpx.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit"):
        gpx.read_gpx(path, drone.network, print)


def test_a_gpx_file_that_is_cut_short_keeps_its_points(drone):
    path, said = drone.gpx(), []
    path.write_text(path.read_text()[:5000])
    assert len(gpx.read_gpx(path, drone.network, said.append)[0].times_s) > 20
    assert "cut short" in said[0]


def test_the_report_stands_alone_and_a_name_stays_text(drone):
    name, report = "<img src=x onerror=a()>", drone.folder / "r.html"
    log = drone.gpx(name=name.replace("<", "&lt;"))
    out = command("evaluate", drone.recording, drone.network, "--truth", log, "--report", report)[0]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=system_program("chromium")).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        assert page.inner_text(".verdict p") == out.splitlines()[0]
        assert page.locator("svg").count() == 1 + 4 + len(drone.network.ids)
        assert page.locator("img, script").count() == 0
        assert page.locator("text.target").text_content() == name
        assert requests == [report.as_uri()]


def test_a_far_log_with_no_heights_and_a_glitch_spoils_no_figure(tmp_path):
    trial = Trial("aircraft", 30, tmp_path)
    rows = [[time_s, latitude, longitude] for time_s, latitude, longitude, _ in trial.geodetic()]
    rows[100][1] += 0.05
    found = figures(
        trial, "--truth", write_rows(tmp_path / "log.csv", [["time_s", "lat", "lon"], *rows])
    )
    whole = figures(trial, "--truth", trial.gpx())["tracks"]
    assert found["tracks"]["rmse_m"] is None
    assert found["tracks"]["horizontal_rmse_m"] == pytest.approx(
        whole["horizontal_rmse_m"], rel=0.01
    )
    assert found["tracks"]["nees"] < 4
    assert all(abs(own["bias_m"]) < 30 for own in found["sensors"].values())


def test_calibrate_refuses_a_log_whose_clock_is_plainly_off(drone):
    said = command("calibrate", drone.recording, drone.network, "--truth", drone.gpx(ahead_s=1.5))[
        1
    ]
    assert said.endswith("Try --truth-offset auto.\n")
