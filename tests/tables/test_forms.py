"""The tables that people have."""

import datetime
import re
import shlex
import zipfile

import numpy as np
import openpyxl
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from sim.kinds import traffic_for
from sim.scenario import Doppler, load_scenario
from tests.support.scenes import C
from tests.support.tables import IDS, calls, command, positions, solve, wood, write_rows

BIRDS, TIMES = calls(8)
WOOD, DAY = wood(), datetime.datetime(2026, 5, 14)
MIDNIGHT_S = 86_400 - TIMES[3].mean()  # one call's arrivals lie on both sides of it


def at(seconds):
    return DAY + datetime.timedelta(seconds=seconds)


def long(header, cells):
    return [header] + [
        cells(k, name, t)
        for k, row in enumerate(TIMES.tolist())
        for name, t in zip(IDS, row, strict=True)
    ]


def wide(header, start, cell, unit=""):
    return [[*header, *(name + unit for name in IDS)]] + [
        [*start(row), *map(cell, row)] for row in TIMES.tolist()
    ]


FORMS = {
    "milliseconds": long(["sensor", "Time (ms)"], lambda k, m, t: [m, round(1e3 * t, 1)]),
    "epoch nanoseconds": long(
        ["sensor", "time_ns"], lambda k, m, t: [m, 18 * 10**17 + round(1e9 * t)]
    ),
    "two decimal marks": long(
        ["time_s", "sensor", "delay_ms"],
        lambda k, m, t: ["5.0", m, f"{1e3 * t:.1f}".replace(".", ",")],
    ),
    "a date as a number": long(
        ["date", "time", "sensor"], lambda k, m, t: [46_156, f"{at(t):%H:%M:%S.%f}", m]
    ),
    "minutes": long(["sensor", "time [minutes]"], lambda k, m, t: [m, t / 60]),
    "date and time": long(
        ["Date", "Time", "sensor"],
        lambda k, m, t: [*f"{at(t + MIDNIGHT_S):%d.%m.%Y %H:%M:%S,%f}".split(), m],
    ),
    "clock alone": long(
        ["time", "sensor"], lambda k, m, t: [f"{at(t + 50_000):%I:%M:%S.%f %p}", m]
    ),
    "minutes and seconds": long(["time", "sensor"], lambda k, m, t: [f"{at(t):%M:%S.%f}", m]),
    "arrivals alone": long(["sensor", "Arrival time (s)"], lambda k, m, t: [m, t]),
    "arrivals from one time": long(
        ["time_s", "sensor", "toa_ns"], lambda k, m, t: [5, m, round(1e9 * t)]
    ),
    "no time column": wide([], lambda _: [], float),
    "no time column, Unix": wide([], lambda _: [], lambda t: 18 * 10**11 + t * 1e3, "_ms"),
    "clock times": wide(
        ["Time"], lambda _: ["14.05.2026"], lambda t: f"{at(t + MIDNIGHT_S):%H:%M:%S,%f}"
    ),
    "whole dates": wide([], lambda _: [], lambda t: f"{at(t):%m/%d/%Y %H:%M:%S.%f}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_birds(form, tmp_path):
    rows, said = solve(write_rows(tmp_path / "t.csv", FORMS[form], delimiter=";"), WOOD)
    np.testing.assert_allclose(positions(rows), BIRDS, atol=0.4, err_msg=said)
    np.testing.assert_allclose(
        np.diff([float(row["time_s"]) for row in rows]) % 86_400, np.diff(TIMES[:, 0]), atol=0.5
    )
    assert "warning" not in said and "problem" not in said


def test_a_workbook_by_its_sheet_with_its_own_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("May")
    for row in [
        ["Dawn chorus"],
        [],
        *wide(["Species", "Date", "dB"], lambda _: ["Grünfink", DAY, -3.5], float),
    ]:
        sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    rows, _ = solve(path, WOOD, "--sheet", "May", "--keep", "species", "--keep", "dB")
    np.testing.assert_allclose(positions(rows), BIRDS, atol=0.4)
    assert list(rows[0].items())[-2:] == [("Species", "Grünfink"), ("dB", "-3.5")]
    assert float(rows[0]["time_s"]) == pytest.approx(
        DAY.replace(tzinfo=datetime.UTC).timestamp() + 11.5, abs=1.5
    )
    assert "read the sheet May; --sheet names another: Sheet" in solve(path, WOOD)[1]
    assert "its sheets are Sheet, May" in solve(path, WOOD, "--sheet", "June")[1]
    sheet["XFD1000000"] = 1
    book.save(path)
    assert "limit of 20,000,000 cells" in solve(path, WOOD)[1]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bomb:
        bomb.writestr("xl/workbook.xml", bytes(257 << 20))
    assert "limit of 256 MiB" in solve(path, WOOD)[1]
    path.write_bytes(b"PK\x03\x04 and no more")
    assert "damaged workbook" in solve(path, WOOD)[1]


def test_own_headers_are_listed_with_the_options_that_mend_them(tmp_path):
    table = long(
        ["Call", "Who", "Recorder", "Heard at time (ms)"],
        lambda k, m, t: [k, f"=bird{m == 'm2'}", m, round(1e3 * t, 1)],
    )
    _, said = solve(path := write_rows(tmp_path / "t.csv", table), WOOD)
    assert "Call, Who, Recorder, Heard at time (ms)" in said
    rows, _ = solve(
        path, WOOD, *shlex.split(said.partition("Try:")[2]), "--keep", "Call", "--keep", "Who"
    )
    np.testing.assert_allclose(positions(rows), BIRDS, atol=0.4)
    assert [(row["Call"], row["Who"]) for row in rows] == [
        (str(k), "'=birdFalse; =birdTrue") for k in range(8)
    ]
    assert "no column is named 'Mic'" in solve(path, WOOD, "--column", "sensor=Mic")[1]
    assert (
        "sensr is no role"
        in solve(path, WOOD, "--column", "sensor=Recorder", "--column", "sensr=Who")[1]
    )


def test_what_would_be_misread_is_named(tmp_path):
    twice = write_rows(tmp_path / "t.csv", wide(["time_s"], lambda row: [min(row)], float))
    assert "hold their row's time already" in solve(twice, WOOD)[1]
    odd = write_rows(
        tmp_path / "t.csv", long(["time_s", "sensor", "t_us"], lambda k, m, t: [0, m, 1e6 * t])
    )
    assert "column t_us is not known, and looks like a measurement" in solve(odd, WOOD)[1]


def test_many_shots_that_count_from_one_time_are_all_found(tmp_path):
    birds, times = calls(1100, gap_s=1.5)
    table = [["time_s", "sensor", "delay_s"]] + [
        [1e9, m, t] for row in times for m, t in zip(IDS, row, strict=True)
    ]
    np.testing.assert_allclose(
        positions(solve(write_rows(tmp_path / "t.csv", table), WOOD)[0]), birds, atol=0.5
    )


def passive_rows(seconds, change):
    scenario, network = load_scenario("passive")
    steps = iter(traffic_for(replace(scenario, doppler=Doppler()), network, 20))
    reports = [r for _ in range(round(seconds * scenario.rate_hz)) for r in next(steps).reports]
    echoes = [
        (r, delay, rate)
        for r in reports
        for delay, rate in zip(r.delays_s, r.rates_mps, strict=True)
    ]
    return network, [
        [r.time_us, r.sensor, *change(network, r.sensor, C * delay, rate)]
        for r, delay, rate in echoes
    ]


def test_a_passive_table_in_kilometres_and_hertz(tmp_path):
    def converted(network, sensor, path_m, rate):
        receiver = network.config.receivers[network.ids.index(sensor)]
        return path_m / 1e3, -rate * network.config.illuminator_of(receiver).frequency_hz / C

    network, plain = passive_rows(2, lambda _, sensor, *numbers: numbers)
    other, path = passive_rows(2, converted)[1], tmp_path / "t.csv"
    expected, _ = solve(
        write_rows(path, [["time_us", "sensor", "path_m", "rate_mps"], *plain]), network
    )
    assert (
        "path_km"
        in solve(
            write_rows(path, [["time_us", "sensor", "path_m", "doppler_hz"], *other]), network
        )[1]
    )
    rows, _ = solve(
        write_rows(path, [["time_us", "sensor", "path_km", "Doppler (Hz)"], *other]), network
    )
    assert len(rows) > 8
    np.testing.assert_allclose(positions(rows), positions(expected), atol=0.1)
    towers = tuple(replace(tower, frequency_hz=None) for tower in network.config.illuminators)
    assert "frequency_hz" in solve(path, Network(replace(network.config, illuminators=towers)))[1]


def test_rates_with_the_wrong_sign_and_a_pair_hours_off_are_named(tmp_path):
    header, path = ["time_us", "sensor", "path_m", "rate_mps"], tmp_path / "t.csv"
    network, rows = passive_rows(
        30, lambda _, sensor, path_m, rate: (path_m, -rate if sensor == "east" else rate)
    )
    rows = [
        [time_us + 7_200_000_000 * (sensor == "north"), sensor, *rest]
        for time_us, sensor, *rest in rows
    ]
    said = solve(write_rows(path, [header, *rows]), network)[1]
    assert "The rates of east have the wrong sign" in said
    assert re.search(r"north is off by about .* \(\+2.00 h\)", said)


def test_a_receiver_in_local_time_and_wrong_limits_are_named(tmp_path):
    local = long(["time_s", "sensor"], lambda k, m, t: [t - 3600 * (m == "m4"), m])
    path = write_rows(tmp_path / "t.csv", local)
    assert "m4 is off by about -3,600 s" in solve(path, WOOD)[1]
    write_rows(path, FORMS["no time column"])
    for said in (
        solve(path, low := wood(limits=(160.0, 200.0)))[1],
        command("check", path, low)[0],
    ):
        assert "height_max_m = 200" in said
