from itertools import islice

import numpy as np
import pytest

from fusion_node.errors import InputError
from sim.scenario import load_scenario
from sim.traffic import CLUTTER, Traffic
from tests.support.scenes import PAPER, C, exact_delays


def dwells_of(name, snr_db, count, seed=0):
    return list(islice(Traffic(*load_scenario(name), snr_db, seed), count))


def test_the_seed_decides_the_traffic():
    first, again, other = ([d.reports for d in dwells_of("traffic", 10, 50, s)] for s in (3, 3, 4))
    assert first == again != other


def test_the_noise_is_the_models():
    dwells = dwells_of("paper", 0, 4000)
    delays = np.array([[report.delays_s[0] for report in dwell.reports] for dwell in dwells])
    errors = C * (delays - exact_delays(PAPER.positions_m, dwells[0].targets_m[0]))
    assert errors.std(axis=0) == pytest.approx([106, 200, 200, 200, 200], rel=0.05)
    assert np.corrcoef(errors.T) == pytest.approx(np.eye(5), abs=0.06)


def test_misses_and_clutter_come_at_their_rates():
    sources = [dwell.sources for dwell in dwells_of("crowded", 20, 2000)]
    false = np.mean([[report.count(CLUTTER) for report in dwell] for dwell in sources], axis=0)
    heard = np.mean([list(map(len, dwell)) for dwell in sources], axis=0) - false
    assert false == pytest.approx([0.5, 2, 2, 2, 2], rel=0.1)
    assert heard == pytest.approx([3, 2.7, 2.7, 2.7, 2.7], rel=0.02)


@pytest.mark.parametrize("start_s", [0, 45, 86_400 * 100])
def test_the_default_scenario_has_a_detection_every_second_for_ever(start_s):
    traffic, rng = Traffic(*load_scenario("scan"), 0), np.random.default_rng(0)
    steps = islice(traffic._flights.steps(lambda k: start_s + k / 20), 20 * 45)
    heard = [
        len(traffic._dwell(k, time_s, targets_m, rng).sources[0])
        for k, (time_s, targets_m, _) in enumerate(steps, 20 * start_s)
    ]
    assert np.reshape(heard, (-1, 20)).any(axis=1).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate = 5", "did you mean rate_hz"),
        ("rate_hz = 5", "nothing to hear"),
        ('config = "no.toml"\ntargets = [{ position_m = [1, 2, 3] }]', "no.toml is no file"),
        ('sensors = [{ id = "rx11" }]\ntargets = [{ position_m = [1, 2, 3] }]', "did you mean rx1"),
    ],
)
def test_a_bad_scenario_is_explained(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=f"s.toml: .*{message}"):
        load_scenario(str(tmp_path / "s.toml"))
