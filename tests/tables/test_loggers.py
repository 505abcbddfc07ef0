"""Tables as loggers write them: stray quotes, repeated rows, zeros for misses, and odd workbooks."""

import difflib
import zipfile

import numpy as np
import openpyxl
import pytest

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Node, Receiver
from fusion_node.offline.tables.reader import Table
from tests.support.scenes import PAPER, C
from tests.support.tables import (
    HALL,
    IDS,
    calls,
    command_with_code,
    positions,
    solve,
    walk,
    wood,
    write_rows,
)

HEADER = ["time_s", "tx_us", "rx1_us", "rx2_us", "rx3_us", "rx4_us"]
DELAYS = [127.119, 123.933, 123.731, 123.833, 123.891]
BIRDS, TIMES = calls(12)


@pytest.mark.parametrize("column", [0, 3, 6])
@pytest.mark.parametrize(
    "notes",
    [
        {2: '"5 inch dish'},
        {7: '"in the last row'},
        {2: '"5 inch dish', 5: '"7 inch dish'},
        {2: '"5 inch dish', 3: 'now 7"'},
    ],
)
def test_a_stray_quote_swallows_no_row(notes, column, tmp_path):
    lines = [[*HEADER[:column], "note", *HEADER[column:]]]
    for k in range(8):
        cells = list(map(str, [k, *DELAYS]))
        lines.append([*cells[:column], notes.get(k, "ok"), *cells[column:]])
    (path := tmp_path / "t.csv").write_text("\n".join(map(",".join, lines)))
    rows, said = solve(path, PAPER, "--keep", "note")
    assert "solved 8 of 8 rows" in said and f"line {min(notes) + 2} has a quote" in said
    assert [row["note"] for row in rows] == [notes.get(k, "ok") for k in range(8)]


@pytest.mark.parametrize("column", [0, 3, 6])
def test_a_quoted_cell_may_span_lines(column, tmp_path):
    note = 'a 5" dish,\n\nand, 2, more'
    table = [[*row[:column], note, *row[column:]] for row in ([k, *DELAYS] for k in range(3))]
    path = write_rows(tmp_path / "t.csv", [[*HEADER[:column], "note", *HEADER[column:]], *table])
    warnings = []
    instants = list(Table(path, PAPER, warn=warnings.append).sound_instants())
    assert [instant.line for instant in instants] == [2, 5, 8]
    assert not any("has a quote" in warning for warning in warnings)


def forms():
    """By name: a network, a header and its rows."""
    return {
        "long emitters": (
            wood(),
            ["time_s", "sensor"],
            [[t, name] for row in TIMES.tolist() for name, t in zip(IDS, row, strict=True)],
        ),
        "wide emitters": (wood(), IDS, (TIMES + 1000).tolist()),
        "long radar": (
            PAPER,
            ["time_s", "sensor", "delay_us"],
            [[k, *echo] for k in range(12) for echo in zip(PAPER.ids, DELAYS, strict=True)],
        ),
        "wide radar": (PAPER, HEADER, [[k, *DELAYS] for k in range(12)]),
    }


@pytest.mark.parametrize("form", forms())
def test_downloads_that_overlap_give_each_fix_once(form, tmp_path):
    network, header, table = forms()[form]
    once, _ = solve(write_rows(tmp_path / "t.csv", [header, *table]), network)
    joined = table[: 3 * len(table) // 4] + table[len(table) // 4 :]
    numbered = [[*row, serial] for serial, row in enumerate(joined)]
    rows, said = solve(write_rows(tmp_path / "t.csv", [[*header, "serial"], *numbered]), network)
    assert len(once) == 12 and [row for row in rows if row["x_m"]] == once
    assert f"{len(table) // 2} dropped: repeats of an earlier row" in said


def test_equal_rows_with_no_time_are_no_repeats(tmp_path):
    path = write_rows(tmp_path / "t.csv", [HEADER[1:], DELAYS, DELAYS])
    assert "solved 2 of 2 rows" in solve(path, PAPER)[1]
    path = write_rows(tmp_path / "t.csv", [IDS, *[TIMES[0] - TIMES[0].min()] * 2])
    assert "solved 2 of 2 rows" in solve(path, wood())[1]


@pytest.mark.parametrize("is_long", [False, True])
def test_a_range_of_zero_is_a_miss(is_long, tmp_path):
    places, ranges = walk(30)
    ranges[np.arange(30), np.arange(30) % 5] = 0
    ranges[:20, 0] = 0  # With most of its cells 0, an anchor's unit must not be doubted.
    table = [["time_s", *(f"{name}_range_m" for name in HALL.ids)]]
    table += [[k / 2, *row] for k, row in enumerate(ranges)]
    if is_long:
        table = [["time_s", "sensor", "range_m"]] + [
            [row[0], *echo] for row in table[1:] for echo in zip(HALL.ids, row[1:], strict=True)
        ]
    rows, said = solve(write_rows(tmp_path / "t.csv", table), HALL)
    np.testing.assert_allclose(positions(rows), places, atol=0.05)
    words = "had a delay of 0" if is_long else "cells held 0"
    assert f"{(ranges == 0).sum()} {words}" in said
    assert "problem" not in said and not any(row["outliers"] for row in rows)


def test_an_arrival_of_zero_is_a_miss_unless_the_others_count_from_it(tmp_path):
    missed = np.where(np.arange(12)[:, None] == 2 * np.arange(6), 0, TIMES)
    rows, said = solve(write_rows(tmp_path / "t.csv", [IDS, *missed]), wood())
    np.testing.assert_allclose(positions(rows), BIRDS, atol=0.5)
    assert "6 cells held 0" in said
    relative = TIMES - TIMES.min(axis=1, keepdims=True)
    rows, said = solve(write_rows(tmp_path / "t.csv", [IDS, *relative]), wood())
    assert "held 0" not in said and not any("partial" in row["flags"] for row in rows)


def workbook_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_a_cell_with_only_a_style_takes_no_room(tmp_path):
    book = workbook_of([HEADER, [0, *DELAYS]])
    book.active["T1048576"].number_format = "0.00"
    book.save(path := tmp_path / "t.xlsx")
    assert "solved 1 of 1 rows" in solve(path, PAPER)[1]


def test_a_hidden_sheet_is_read_only_by_its_name(tmp_path):
    book = workbook_of([HEADER, [1, *DELAYS]])
    old = book.create_sheet("Old", 0)
    old.append(HEADER)
    old.append([2, *DELAYS])
    old.sheet_state, book.active = "hidden", 1
    book.save(path := tmp_path / "t.xlsx")
    (row,), said = solve(path, PAPER)
    assert float(row["time_s"]) == 1 and "Old (hidden)" in said
    assert float(solve(path, PAPER, "--sheet", "Old")[0][0]["time_s"]) == 2


def test_a_long_string_in_every_row_is_refused_unread(tmp_path, monkeypatch):
    row = '<row><c t="s"><v>0</v></c></row>'
    with zipfile.ZipFile(path := tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
        book.writestr(
            "xl/worksheets/sheet1.xml",
            f"<worksheet><sheetData>{row * 60_000}</sheetData></worksheet>",
        )
        book.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'x' * 32_000}</t></si></sst>")
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)  # To open it would fail the test.
    _, said, code = command_with_code("solve", path, PAPER)
    assert code == 2 and "hold 1,831 MiB of text" in said


@pytest.mark.parametrize("name_count", [1, 2000])
def test_unknown_sensors_are_not_each_compared_with_every_id(name_count, tmp_path, monkeypatch):
    searches = []
    monkeypatch.setattr(
        difflib, "get_close_matches", lambda name, ids, **_: searches.append(name) or ids[:1]
    )
    receivers = tuple(Receiver(f"r{i}", 1 / C, (i, i % 30, 0.0)) for i in range(1000))
    network = Network(Config(node=Node(kind="tdoa"), receivers=receivers))
    table = [["time_s", "sensor"], *([k, f"x{k % name_count}"] for k in range(2000))]
    errors = [
        e for one in Table(write_rows(tmp_path / "t.csv", table), network) for e in one.errors
    ]
    assert len(errors) == 2000 and "did you mean r0?" in errors[0]
    assert len(searches) <= 16
