"""A `coast_s` that is too short for the radar's turn is named."""

import pytest

from tests.support.commands import run

CONFIG = """
[targets]
height_min_m = 0.0
height_max_m = 0.0
[tracking]
coast_s = {coast_s}
[[transmitters]]
id = "radar"
position_m = [0.0, 0.0, 0.0]
range_sigma_m = 5.0
azimuth_sigma_deg = 1.0
range_max_m = 2000.0
"""


@pytest.mark.parametrize("coast_s", [3.0, 4.0])
def test_check_and_solve_name_a_coast_of_too_few_turns(coast_s, tmp_path):
    (tmp_path / "staring.toml").write_text(config := CONFIG.format(coast_s=coast_s))
    (tmp_path / "turning.toml").write_text(config + "scan_period_s = 1.7\n")
    rows = [f"{1.7 * k},radar,{500 + 9 * k},40" for k in range(40)]
    (tmp_path / "plots.csv").write_text("\n".join(["time_s,sensor,range_m,azimuth_deg", *rows]))
    checked = run("fusion-node", "check", "--config", "turning.toml", cwd=tmp_path).stdout
    flags = "--config", "staring.toml", "--tracks", "tracks.csv"
    solved = run("fusion-node", "solve", "plots.csv", *flags, cwd=tmp_path).stderr
    for said in (checked, solved):
        assert ("tracking.coast_s is" in said) == (coast_s < 2 * 1.7)
    tracks = (tmp_path / "tracks.csv").read_text().splitlines()[1:]
    assert bool(tracks) == (coast_s > 2 * 1.7)
