"""Local times across the start and the end of summer time."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.reader import Table
from tests.support.tables import IDS, calls, command_with_code, wood, write_rows

WOOD, BERLIN = wood(), "Europe/Berlin"
# The zone, and when its clocks change.
CHANGES = {
    "back": (BERLIN, datetime(2024, 10, 27, 1, tzinfo=UTC)),
    "forward": ("America/New_York", datetime(2025, 3, 9, 7, tzinfo=UTC)),
    "back half an hour": ("Australia/Lord_Howe", datetime(2025, 4, 5, 15, tzinfo=UTC)),
}


def night(change="back"):
    """A zone, and arrivals in Unix time from two hours before its change to two hours after."""
    zone, at = CHANGES[change]
    return zone, at.timestamp() - 7200 + calls(24, gap_s=600)[1]


def local(time_s, zone, form="%Y-%m-%d %H:%M:%S.%f"):
    return datetime.fromtimestamp(time_s, ZoneInfo(zone)).strftime(form)


def by_sensor(times, zone):
    rows = [[local(t, zone), name] for name, own in zip(IDS, times.T, strict=True) for t in own]
    return [["time", "sensor"], *rows]


def by_call(times, zone):
    rows = [
        [*local(t, zone, "%d.%m.%Y %H:%M:%S.%f").split(), name]
        for row in times
        for name, t in zip(IDS, row, strict=True)
    ]
    return [["date", "time", "sensor"], *rows]


def newest_first(times, zone):
    return by_sensor(times[::-1], zone)


def wide_dates(times, zone):
    return [IDS, *([local(t, zone) for t in row] for row in times)]


def wide_clocks(times, zone):
    rows = [
        [local(row[0], zone, "%Y-%m-%d"), *(local(t, zone, "%H:%M:%S.%f") for t in row)]
        for row in times
    ]
    return [["date", *IDS], *rows]


def read(table, zone, tmp_path):
    """All the arrivals in order, the errors, and the warnings."""
    warnings, path = [], write_rows(tmp_path / "t.csv", table)
    instants = list(Table(path, WOOD, Options(time_zone=zone), warnings.append))
    reports = [report for instant in instants for report in instant.reports.values()]
    arrivals = sorted(r.time_us / 1e6 + delay for r in reports for delay in r.delays_s)
    return arrivals, [error for instant in instants for error in instant.errors], " ".join(warnings)


def assert_same(arrivals, times):
    np.testing.assert_allclose(arrivals, np.sort(times, axis=None), rtol=0, atol=1e-5)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("form", [by_sensor, by_call, newest_first, wide_dates, wide_clocks])
def test_summer_time_is_named_and_a_zone_mends_it(form, change, tmp_path):
    zone, times = night(change)
    arrivals, errors, said = read(form(times, zone), zone, tmp_path)
    assert_same(arrivals, times)
    assert (errors, said) == ([], "")
    assert "of summer time" in read(form(times, zone), None, tmp_path)[2]
    assert read(form(times, "UTC"), None, tmp_path)[2] == ""


@pytest.mark.parametrize(("end", "start"), [(15, 8), (17, 13), (11, 7), (14, 3), (21, 9)])
@pytest.mark.parametrize("form", [by_call, wide_dates])
def test_downloads_may_overlap_in_the_repeated_hour(form, end, start, tmp_path):
    times = night()[1]
    table = form(np.concatenate([times[:end], times[start:]]), BERLIN)
    arrivals, errors, _ = read(table, BERLIN, tmp_path)
    assert errors == []
    assert_same(arrivals, times)


def test_a_sensor_that_heard_little_follows_the_others(tmp_path):
    times = night()[1]
    table = [row for row in by_sensor(times, BERLIN) if row[1] != "m5"]
    arrivals, errors, _ = read([*table, [local(times[14, 5], BERLIN), "m5"]], BERLIN, tmp_path)
    assert_same(arrivals, [*times[:, :5].ravel(), times[14, 5]])
    assert not errors


@pytest.mark.parametrize("part", [slice(0, 9), slice(15, 24)])
def test_a_log_may_end_or_begin_in_the_repeated_hour(part, tmp_path):
    times = night()[1][part]
    arrivals, _, said = read(by_sensor(times, BERLIN), BERLIN, tmp_path)
    assert_same(arrivals, times)
    assert "18 times" in said


def test_what_no_order_can_tell_is_not_guessed(tmp_path):
    times = night()[1]
    header, *rows = by_sensor(times, BERLIN)
    rows = [*sorted(rows), ["2025-03-30 02:30:00.000", "m0"]]
    arrivals, errors, _ = read([header, *rows], BERLIN, tmp_path)
    assert_same(arrivals, [times[:6], times[18:]])
    assert sum("repeat" in error for error in errors) == 72 and "skip" in errors[-1]


def test_a_stated_offset_outranks_the_zone_which_may_be_fixed(tmp_path):
    spellings = "12:00:00Z", "13:00:01+01:00", "07:00:02 -0500", "17:30:03"
    table = [["time", "sensor"], *([f"2026-05-14 {clock}", "m0"] for clock in spellings)]
    noon_s = datetime(2026, 5, 14, 12, tzinfo=UTC).timestamp()
    assert_same(read(table, "UTC+05:30", tmp_path)[0], noon_s + np.arange(4))


@pytest.mark.parametrize("name", ["solve", "calibrate"])
@pytest.mark.parametrize("zone", ["Europe/Atlantis", "Europe", "../../etc", ""])
def test_an_unknown_zone_gets_one_line(name, zone, tmp_path):
    path = write_rows(tmp_path / "t.csv", by_sensor(night()[1], BERLIN))
    _, said, code = command_with_code(name, path, WOOD, "--time-zone", zone)
    assert code == 2 and said.startswith("--time-zone") and said.count("\n") == 1
