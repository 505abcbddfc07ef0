import csv
from collections import Counter, defaultdict
from itertools import islice

import numpy as np
import pytest

from sim.scenario import load_scenario
from sim.sender import burst_of, send_bursts
from sim.study.trials import rmse
from sim.traffic import CLUTTER, Traffic
from tests.support.commands import run, started
from tests.support.scenes import ROOT


def test_the_example_sensor_is_located(node):
    run("python", ROOT / "examples" / "sensor.py", node.input, 5)
    node.settle(25)
    assert len(node.estimates) == 5
    assert node.estimates[0]["position_m"] == pytest.approx((18_000, -1500, 900), abs=600)


@pytest.mark.sweep
def test_the_example_tracker_follows_every_aircraft(start_node):
    """Half a minute of the traffic scenario at 20 dB. Run with -s to see the figures."""
    node = start_node(timeout_s=30)
    dwells = {d.time_us: d for d in islice(Traffic(*load_scenario("traffic"), 20), 600)}
    example = ROOT / "examples" / "tracker.py"
    with started("python", example, node.output, "--timeout", 5) as tracker:
        assert "connected" in tracker.stderr.readline()
        bursts = (burst_of(time_us / 1e7, dwell.reports) for time_us, dwell in dwells.items())
        send_bursts(node.input, None, 5, bursts)
        rows = list(csv.DictReader(tracker.stdout))
    node.settle(5 * len(dwells))

    fixes = {(e["time_us"], e["detection"]): e["position_m"] for e in node.estimates}
    detected = Counter(dwells[time_us].sources[0][k] for time_us, k in fixes)
    tracks, track_errors, fix_errors = defaultdict(Counter), [], []
    for row in rows:
        dwell, detection = dwells[int(row["time_us"])], int(row["detection"])
        if (aircraft := dwell.sources[0][detection]) != CLUTTER:
            truth = dwell.targets_m[aircraft]
            tracks[aircraft][row["track"]] += 1
            track_errors.append([float(row[f"{axis}_m"]) for axis in "xyz"] - truth)
            fix_errors.append(fixes[dwell.time_us, detection] - truth)
    shares = {k: max(tracks[k].values(), default=0) / detected[k] for k in range(4)}
    track_m, fix_m = (rmse(np.array(errors))[0] for errors in (track_errors, fix_errors))
    print(
        f"RMSE of tracks {track_m:.0f} m, of fixes {fix_m:.0f} m; in one track {shares}; {tracks}"
    )
    assert min(shares.values()) > 0.9
    assert track_m < fix_m
