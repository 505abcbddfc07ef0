from datetime import UTC, datetime

import numpy as np
import pytest

from fusion_node.errors import InputError
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.reader import Table
from tests.support.scenes import PAPER

HEADER = "time_s,tx_us,rx1_us,rx2_us"
CELLS = "127.1,124.0,123.9"


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "t.csv").write_text("\n".join(lines))
        return list(Table(tmp_path / "t.csv", PAPER, Options(**options)).sound_instants())

    return read


def delays_of(look):
    return [[*report.delays_s, np.nan][0] for report in look.reports.values()]


def test_units_misses_pointing_and_truth(read):
    (row,) = read(
        "rx2_ns,time_us,tx,rx1_ms,rx3_us,azimuth_deg,true_x_m,true_y_m,true_z_m,remark",
        "123900,1800000000000001,1.271e-4,0.124,,80,1,2,3,fine",
    )
    np.testing.assert_allclose(delays_of(row), [127.1e-6, 124e-6, 123.9e-6, np.nan, np.nan])
    assert (row.time_us, row.truths_m[0, 0]) == (1_800_000_000_000_001, [1, 2, 3])
    assert (row.reports[0].beam.azimuth_deg, row.reports[0].beam.half_azimuth_deg) == (80, 7)


@pytest.mark.parametrize(
    "date",
    [
        "2026-03-25T14:05:09.25Z",
        "2026-03-25 15:05:09.250+01:00",
        "2026/03/25 14:05:09.25",
        "25.03.2026 14:05:09.25",
        "25/03/2026 14:05:09.25",
        "3/25/26 2:05:09.25 PM",
        "25-Mar-2026 14:05:09.25",
        '"March 25, 2026 14:05:09.25 UTC"',
    ],
)
def test_the_usual_spellings_of_a_date(read, date):
    (row,) = read(HEADER.replace("time_s", "time"), f"{date},{CELLS}")
    assert row.time_us == 1e6 * datetime(2026, 3, 25, 14, 5, 9, 250_000, UTC).timestamp()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["time,tx_us,rx1_us,rx2_us", f"01/02/2026,{CELLS}"], "line 2, column time.*--date-order"),
        (
            ["time_s;tx_us;rx1_us;rx2_us", "0;127,100;124,000;123,900"],
            "line 2, column tx_us.*--decimal",
        ),
        ([HEADER.replace("rx1_us", "rx1"), f"0,{CELLS}"], "line 2, column rx1.*is the unit right"),
        ([HEADER.replace("_us", "_ns"), "0,0.127,0.124,0.123"], "line 2, column tx_ns.*unit right"),
        (
            [HEADER.replace("rx1_us", "rx1_m"), f"0,{CELLS}"],
            "line 1: column rx1_m has an unknown unit",
        ),
        ([HEADER + ",azimuth", f"0,{CELLS},90"], "did you mean azimuth_deg"),
        ([HEADER + ",rx1_ns", f"0,{CELLS},1"], "rx1 has two columns"),
        ([HEADER.replace("tx_us", "txx"), f"0,{CELLS}"], "no column for tx"),
        (
            [HEADER, f"0,{CELLS}", "1,127.1,12x,123.9"],
            "line 3, column rx1_us: '12x' is not a finite",
        ),
        ([HEADER, f"0,{CELLS}", "1,127,1,124,0,123,9"], "line 3 has 7 cells"),
        ([HEADER, f"0,{CELLS}", '1,127.1,"124,5",123.9'], "line 3, column rx1_us.*decimal mark"),
        ([HEADER, "# a comment", f"#VALUE!,{CELLS}"], "line 3, column time_s"),
        ([HEADER, f",{CELLS}"], "line 2, column time_s"),
        ([HEADER.replace("time_s", "time_us"), f"1.8E+15,{CELLS}"], "lost its last digits"),
        (["nothing of the kind"], "no header found"),
    ],
)
def test_nothing_is_silently_misread(read, lines, message):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        read(*lines)


def test_a_flag_or_a_later_row_settles_what_is_ambiguous(read):
    header = "time;tx_us;rx1_us;rx2_us"
    first, later = "01/02/1970;127,100;124,000;123,900", "13/02/1970;127,1;124;123"
    for rows in (read(header, first, decimal=",", date_order="dmy"), read(header, first, later)):
        assert (rows[0].time_us, delays_of(rows[0])[0]) == (31 * 86_400e6, pytest.approx(127.1e-6))
