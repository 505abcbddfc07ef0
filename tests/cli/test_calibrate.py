import re

import numpy as np
import pytest

from fusion_node.calibration.samples import NO_SAMPLES
from fusion_node.calibration.unknowns import PATH_OFFSET, blocks_of
from fusion_node.config.network import load_network
from fusion_node.model.dwell import Dwell
from fusion_node.offline.calibration.fit import fit_network
from fusion_node.offline.calibration.gather import Gathered
from fusion_node.offline.tables.emissions import Case
from tests.support.commands import refusal, run
from tests.support.networks import reports_of
from tests.support.scenes import PAPER, TARGET_M, C, exact_delays

SCENARIO = """
random_targets = { count = 1, range_min_m = 19e3, range_max_m = 21e3 }
outliers = { probability = 0.05, excess_min_m = 300, excess_max_m = 1000 }
sensors = [{ id = "rx1", bias_s = 8e-8 }, { id = "tx", bias_s = -5e-8 }]
"""


@pytest.mark.sweep
def test_offsets_are_recovered_within_their_standard_errors():
    """Over many fits, each error over its standard error must be a standard normal."""
    rng, offsets, scores, sigmas = np.random.default_rng(0), [3e-7, -1e-6, 0, 2e-8, 5e-5], [], []
    for _ in range(200):
        delays = rng.normal(exact_delays(PAPER.positions_m, TARGET_M) + offsets, 2e-8, (300, 5))
        delays += 2e-6 * (rng.random(delays.shape) < 0.05)
        truths = {(i, 0): TARGET_M for i in range(5)}
        reports = (dict(enumerate(reports_of(PAPER, 0, row))) for row in C * delays)
        rows = Gathered([Case(Dwell(0, each), 0, truths) for each in reports], NO_SAMPLES, 300)
        fit = fit_network(PAPER, rows.samples(PAPER), moves_sites=False)
        fitted_s, errors_s = (
            blocks_of(own)[:, PATH_OFFSET] / C for own in (fit.values, fit.errors)
        )
        scores += ((fitted_s - offsets) / errors_s).tolist()
        sigmas += [noise.sigma / C for noise in fit.noises.values()]
    assert np.mean(scores) == pytest.approx(0, abs=0.1)
    assert np.std(scores) == pytest.approx(1, abs=0.1)
    assert np.mean(sigmas) == pytest.approx(2e-8, rel=0.1)


@pytest.mark.sweep
def test_the_output_is_a_config_that_does_better(tmp_path):
    scenario, table, config = (tmp_path / name for name in ("s.toml", "t.csv", "fitted.toml"))
    scenario.write_text(SCENARIO)
    run("radar-sim", "--snr", 40, "--scenario", scenario, "--dwells", 2000, "--table", table)
    config.write_text(output := run("fusion-node", "calibrate", table).stdout)
    offsets = [sensor.delay_offset_s for sensor in load_network(config).config.sensors]
    assert offsets == pytest.approx([-5e-8, 8e-8, 0, 0, 0], abs=1e-9)
    before, after = re.search(
        r"500 rows, not fitted.*before (\S+) m.*after (\S+) m", output
    ).groups()
    assert float(after) < float(before) / 2


def test_a_table_with_no_truth_and_nothing_to_spare_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("time_s,tx_us,rx1_us,rx2_us,rx3,rx4\n0,127.1,124,123.9,,\n")
    assert "true_x_m" in refusal("fusion-node", "calibrate", tmp_path / "t.csv")
