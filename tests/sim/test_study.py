import csv
import signal

import numpy as np
import pytest

from sim.study.methods import compare
from sim.study.trials import PAPER_BEAM, PAPER_SENSORS_M, draw_trials, paper_target, rmse
from tests.support.commands import PATIENCE_S, run, started
from tests.support.scenes import PAPER


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.sweep
def test_it_writes_every_table_and_plot(tmp_path):
    tables = run("radar-sim", "study", "--trials", 3, cwd=tmp_path).stdout.split()
    assert len(tables) == 11
    for name in tables:
        assert (tmp_path / name).with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    boxes = [row for row in table(tmp_path / "study/boxes.csv") if row["target"] == "(6.9°, 4.9°)"]
    assert [float(row["relative_width"]) for row in boxes] == pytest.approx(
        [0.023, 0.032], abs=5e-4
    )


def test_an_interrupted_study_keeps_its_finished_tables(tmp_path):
    with started("radar-sim", "study", "--trials", 20, cwd=tmp_path) as study:
        first = study.stdout.readline().strip()
        study.send_signal(signal.SIGINT)
        assert study.wait(PATIENCE_S) == 0
    assert table(tmp_path / first)[-1]["snr_db"] == "30"
    assert not (tmp_path / "study/outliers.csv").exists()


def test_a_users_network_without_matplotlib(tmp_path):
    script = (
        "import sys; sys.modules['matplotlib'] = None; from sim.cli import main; sys.exit(main())"
    )
    done = run("python", "-c", script, "study", "--config", PAPER.path, "--out", tmp_path)
    assert "pip install matplotlib" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["whole_beam.csv"]
    at_20_db = {r["method"]: r for r in table(tmp_path / "whole_beam.csv") if r["snr_db"] == "20"}
    assert float(at_20_db["edmar1"]["rmse_m"]) == pytest.approx(688, rel=0.06)


@pytest.mark.sweep
def test_algorithm_3_as_printed_and_slsqp_give_their_reference_figures():
    rng, corner = np.random.default_rng(0), paper_target(6.9, 4.9)
    trials = draw_trials(PAPER_SENSORS_M, PAPER_BEAM, 0, 400, rng, corner)
    names = ["edmar1 as printed", "slsqp", "arce"]
    printed, slsqp, arce = (row["rmse_m"] for row in compare(trials, names, 400))
    assert printed == pytest.approx(4480, rel=0.08)
    assert slsqp == pytest.approx(arce, rel=0.01)


def test_the_confidence_interval_covers_95_percent():
    rng = np.random.default_rng(0)
    intervals = [rmse(rng.normal(0, (1, 2, 2), (200, 3)))[1:] for _ in range(1000)]
    assert np.mean([low < 3 < high for low, high in intervals]) == pytest.approx(0.95, abs=0.02)
