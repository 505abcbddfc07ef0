import pytest

from sim.play import _paced
from tests.support.commands import refusal


@pytest.mark.parametrize(("speed", "due_s"), [(2, [0, 1, 1, 2, 62]), (0, [0] * 5)])
def test_pacing_skips_steps_back_and_shortens_gaps(speed, due_s):
    bursts = [(time_s, []) for time_s in (100, 102, 50, 52, 9e12)]
    assert [due for due, _ in _paced(bursts, speed)] == due_s


def test_a_bad_cell_is_found_before_anything_is_sent(tmp_path):
    rows = [f"{k},127.1,124,123.9,," for k in range(500)]
    (tmp_path / "t.csv").write_text("\n".join(["time_s,tx_us,rx1_us,rx2_us,rx3,rx4", *rows, "x,1"]))
    line = refusal("radar-sim", "play", tmp_path / "t.csv", "--connect", f"ipc://{tmp_path}/nobody")
    assert "t.csv: line 502, column time_s" in line
