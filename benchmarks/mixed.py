"""A mixed network's tracks beside the told filter's and each kind's own, and an hour of ASTERIX."""

import resource
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.timing import report
from fusion_node.config.network import Network
from fusion_node.config.tomlfile import as_toml
from sim.asterix import Encoder
from sim.kinds import traffic_for
from sim.scenario import Detection, FalseAlarms
from sim.study.following import pooled
from sim.study.mixed import mixed_scene, numbers_changed_by_stop, over_best_kind
from sim.study.plot_scenes import plot_scene, scores_of

_SEEDS, _HOUR_S, _AIRCRAFT = range(20), 3600, 60


def tracks() -> None:
    scores = [scores_of(mixed_scene(seed), seed) for seed in _SEEDS]
    own, told = [each.node for each in scores], [each.told for each in scores if each.told]
    print({name: round(value, 4) for name, value in pooled(own).items()})
    report("least held", min(each.held_share for each in own))
    report("most false", max(each.false_share for each in own))
    report("RMSE over the told filter's", pooled(own)["rmse_m"] / pooled(told)["rmse_m"], high=1.3)
    report(
        "on the worst network",
        max(a.errors.rmse_m / b.errors.rmse_m for a, b in zip(own, told, strict=True)),
    )
    ratios = np.array([over_best_kind(seed) for seed in _SEEDS])
    report("an aircraft's error over that of its best kind alone, median", np.nanmedian(ratios))
    report("the worst", np.nanmax(ratios), high=1.1)
    print(f"over 1.1, by aircraft: {(ratios > 1.1).sum(axis=0)} of {np.isfinite(ratios).sum()}")
    for group in ("radar", "rx", "df"):
        changes = sum(numbers_changed_by_stop(seed, group) for seed in _SEEDS)
        report(f"new numbers when {group} stops for a minute", changes, high=0)


def _solved(folder: Path, seconds: int, has_addresses: bool) -> tuple[float, float]:
    """The time that the whole command takes, and the greatest memory of any so far, in MB."""
    scenario, network = plot_scene(0, 1, _AIRCRAFT)
    radar = replace(network.config.transmitters[0], sac=1, sic=1)
    network = Network(replace(network.config, transmitters=(radar,)))
    circling = (
        replace(
            own,
            name=f"3c{k:04x}",
            turn_rate_deg_per_s=(-1) ** k * 0.8,
            turn_start_s=0.0,
            turn_end_s=None,
        )
        for k, own in enumerate(scenario.targets)
    )
    detection = Detection(1.0, 0.9, named=has_addresses, states_height=True)
    scenario = replace(
        scenario, targets=tuple(circling), detection=detection, false_alarms=FalseAlarms(6.0)
    )
    reports = (
        own
        for dwell in islice(traffic_for(scenario, network, 20), seconds)
        for own in dwell.reports
    )
    (folder / "hour.ast").write_bytes(b"".join(Encoder(network).blocks(reports)))
    (folder / "node.toml").write_text(as_toml(network.config))
    command = "solve hour.ast --config node.toml --tracks tracks.csv --output plots.csv"
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "fusion_node", *command.split()], cwd=folder, check=True)
    return time.perf_counter() - started, resource.getrusage(
        resource.RUSAGE_CHILDREN
    ).ru_maxrss / 1024


def hour() -> None:
    with tempfile.TemporaryDirectory() as folder:
        quarter_mb = _solved(Path(folder), _HOUR_S // 4, True)[1]
        for has_addresses in (True, False):
            seconds, peak_mb = _solved(Path(folder), _HOUR_S, has_addresses)
            report(
                f"times real time, with{'out' * (not has_addresses)} addresses",
                _HOUR_S / seconds,
                low=60,
            )
        report("memory of an hour over that of a quarter", peak_mb / quarter_mb, high=1.1)


def run() -> None:
    hour()
    tracks()
