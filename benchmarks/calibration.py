"""What calibration costs: live beside a node that has none, and `calibrate` as its input grows."""

import gc
import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.timing import report, seconds_by_round
from fusion_node.config.schema import Config, Node, Receiver, Targets
from fusion_node.config.tomlfile import as_toml
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import messages_of
from fusion_node.wire.messages import frames_of
from sim.kinds import dwells_a_step, traffic_for
from sim.scenario import load_scenario

_SECONDS, _WARM_S = 1000, 200


def _live(name: str) -> None:
    """Two nodes take the same sound traffic in turns, once calibration has come to rest."""
    scenario, network = load_scenario(name)
    rate = round(scenario.rate_hz * dwells_a_step(network))
    steps = islice(traffic_for(scenario, network, 20), _SECONDS * rate)
    traffic = [[tuple(frames_of(each)) for each in step.reports] for step in steps]

    def node(calibrates: bool):
        intake, pipeline = Intake(network, counters := new_counters()), Pipeline(network, counters)
        if not calibrates:
            pipeline.calibration.selection.offer = lambda *_: None
        for k, messages in enumerate(traffic, 1):
            intake.take_all(messages, k / rate)
            intake.join.expire(k / rate)
            messages_of(pipeline.solve(intake.join.backlog.take(-1.0, 1 << 30)))
            pipeline.take_tracks()
            if k % (20 * rate) == 0:
                yield

    jobs = {calibrates: partial(next, node(calibrates)) for calibrates in (True, False)}
    gc.freeze()  # The traffic is no garbage, and to search it would swamp either node's time.
    seconds_by_round(jobs, _WARM_S // 20)
    # Whichever goes first brings the traffic into the processor's cache, so each is first as often.
    seconds = dict.fromkeys(jobs, 0.0)
    for k in range((_SECONDS - _WARM_S) // 20):
        order = dict(sorted(jobs.items(), reverse=bool(k % 2)))
        # Calibration works in rare spells, which a median of the rounds would leave out.
        for calibrates, times in seconds_by_round(order, 1).items():
            seconds[calibrates] += times.item()
    cost = seconds[True] / seconds[False]
    report(f"{name}: the node with calibration over without", cost, high=1.1)


def _calibrate(folder: Path, sensors: int, rows: int) -> tuple[float, float]:
    """The processor's seconds and the peak gigabytes, for microphones in a wind."""
    rng = np.random.default_rng(0)
    sites_m = rng.uniform((-200, -200, 0), (200, 200, 30), (sensors, 3))
    receivers = tuple(Receiver(f"m{i}", 1e-3, tuple(at)) for i, at in enumerate(sites_m.tolist()))
    node = Node(kind="tdoa", propagation_speed_mps=340.0)
    config = Config(node=node, targets=Targets(0.0, 30.0), receivers=receivers)
    (folder / "node.toml").write_text(as_toml(config))
    with (folder / "t.csv").open("w") as file:
        print("time_s", *(each.id for each in receivers), sep=",", file=file)
        for first in range(0, rows, 1000):
            lines_m = sites_m - rng.uniform((-150, -150, 0), (150, 150, 30), (1000, 1, 3))
            paths_m = np.linalg.norm(lines_m, axis=2) - lines_m[..., 0] * 5 / 340
            delays_s = rng.normal(paths_m / 340, 1e-3)
            np.savetxt(file, np.c_[0.1 * np.arange(first, first + 1000), delays_s], "%.5f", ",")
    command = sys.executable, "-m", "fusion_node", "calibrate", "t.csv", "--config", "node.toml"
    with (folder / "out.toml").open("w") as out:
        usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=out).pid, 0)[2]
    assert "wind_mps" in (folder / "out.toml").read_text()
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def run() -> None:
    for name in ("paper", "drone", "aircraft", "passive", "plots"):
        _live(name)
    with tempfile.TemporaryDirectory() as folder:
        few, many = (_calibrate(Path(folder), 8, rows)[0] for rows in (10_000, 100_000))
        report("calibrate on ten times the rows", many / few, high=12)
        seconds, gigabytes = _calibrate(Path(folder), 100, 100_000)
        report(f"100 sensors and 100,000 rows take {seconds:.0f} s, and in GB", gigabytes, high=1)
