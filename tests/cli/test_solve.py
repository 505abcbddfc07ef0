import csv
import re

import pymap3d
import pytest

from tests.support.commands import run
from tests.support.scenes import FLIGHTS, PAPER, TARGET_M, exact_delays, needs_flights


def rows_of(output):
    return list(csv.DictReader(output.splitlines()))


def with_misses(word):
    return lambda text: re.sub(r"(?<=,)(?=,)", word, text)


def with_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def with_dates(spelling):
    def date(found):
        return f"{spelling} 00:{int(found[1]) // 60:02}:{int(found[1]) % 60:02}.{found[2]},"

    return lambda text: re.sub(r"(?m)^(\d+)\.(\d+),", date, text).replace("time_s", "time")


def with_title(text):
    return "Flight 4, delays in ns, ±0.7\n\n" + text


# The change to the text, and the encoding that it is saved in.
FORMS = {
    "byte-order mark": (str, "utf-8-sig"),
    "UTF-16": (str, "utf-16"),
    "Windows-1252 with a title": (with_title, "cp1252"),
    "Windows-1251": (lambda text: "Полёт\n" + text, "cp1251"),
    "tabs": (lambda text: text.replace(",", "\t"), "utf-16"),
    "decimal commas": (lambda text: text.replace(",", ";").replace(".", ","), "utf-8"),
    "a loose header": (with_header(lambda line: line.swapcase().replace(",", " , ")), "utf-8"),
    "empty rows": (lambda text: text.replace("\n", "\n\n,,,\n"), "utf-8"),
    "NaN": (with_misses("NaN"), "utf-8"),
    "N/A": (with_misses("N/A"), "utf-8"),
    "ISO dates": (with_dates("1970-01-01"), "utf-8"),
    "worded dates": (with_dates("1 Jan 1970"), "utf-8"),
}


@pytest.fixture(scope="module")
def solve_flight():
    def solve(path):
        done = run("fusion-node", "solve", path, "--config", FLIGHTS / "node.toml")
        return done.stdout, done.stderr

    return solve, solve(FLIGHTS / "flight-4.csv")


@needs_flights
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.sweep_except("UTF-16", "decimal commas", "ISO dates")
def test_a_real_flight_in_each_form_gives_the_same_output(solve_flight, tmp_path, form):
    (solve, clean), (change, encoding) = solve_flight, FORMS[form]
    text, path = (FLIGHTS / "flight-4.csv").read_text(), tmp_path / "saved.csv"
    assert change(text).encode(encoding) != text.encode()
    path.write_text(change(text), encoding, newline="\r\n")
    assert solve(path) == clean


def test_every_row_keeps_its_place(tmp_path):
    config = tmp_path / "node.toml"
    config.write_text(PAPER.path.read_text().replace("# origin", "origin"))
    delays, truth = exact_delays(PAPER.positions_m, TARGET_M).tolist(), "19000,1200,803"
    good = ",".join(map(repr, delays))
    table = (
        "time_s,tx,rx1,rx2,rx3,rx4,true_x_m,true_y_m,true_z_m\n"
        f"1,{good},{truth}\n2,{delays[0]},,,,,{truth}\n3,=1+1,,,,,{truth}\n4,{good},,,\n"
    )
    done = run("fusion-node", "solve", "-", "--config", config, input=table, code=2)
    first, starved, unreadable, last = rows = rows_of(done.stdout)
    assert done.stdout.startswith("time_s,x_m,y_m,z_m,")
    assert [float(row["time_s"]) for row in rows] == [1, 2, 3, 4]
    assert first["x_m"] == last["x_m"] != starved["x_m"] == ""
    assert "too few receivers" in starved["reason"]
    assert unreadable["reason"].startswith("line 4, column tx")
    place = [float(first[name]) for name in ("latitude_deg", "longitude_deg", "height_m")]
    assert pymap3d.geodetic2enu(*place, 52, 4.4, 45) == pytest.approx(TARGET_M, abs=1e-3)
    assert "solved 2 of 4 rows; 1 could not be read; RMSE 3 m" in done.stderr
