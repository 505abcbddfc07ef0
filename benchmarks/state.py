"""What it costs to save the state of 1,000 tracks, beside the cost of following them."""

import contextlib
import tempfile
import time
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from benchmarks.timing import report
from fusion_node.config.network import Network
from fusion_node.config.schema import State, Tracking
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.service.state.snapshot import snapshot
from fusion_node.service.state.store import SAVE_EVERY_S, Store
from sim.signals import Signals
from sim.study.clocks import random_dongles, with_one_clock

_SECONDS = 18


def run() -> None:
    scenario, network = random_dongles(0, beacons=0, targets=1000)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        config = replace(
            with_one_clock(network).config, tracking=Tracking(max_tracks=1100), state=State("state")
        )
        network, counters = Network(config, Path(folder) / "node.toml"), new_counters()
        intake, pipeline, store = (
            Intake(network, counters),
            Pipeline(network, counters),
            Store(network, cleanup),
        )
        following_s, saving_s, pauses_s = 0.0, 0.0, []
        for second, step in enumerate(
            islice(Signals(replace(scenario, rate_hz=1.0), network, 20.0), _SECONDS)
        ):
            started = time.process_time()
            for sensor, one in zip(intake.sensors, step.reports, strict=True):
                intake.join.add(sensor, one, second)
            intake.join.close_all(second)
            pipeline.solve(intake.join.backlog.take(second, 1 << 30))
            pipeline.take_tracks()
            following_s += (saving_from := time.process_time()) - started
            if (second + 1) % SAVE_EVERY_S == 0:
                saved = snapshot(intake, pipeline)
                pauses_s.append(time.process_time() - saving_from)
                store.save_last(saved)
                saving_s += time.process_time() - saving_from
        size_mb = (Path(folder) / "state" / "state.bin").stat().st_size / 1e6
    tracks = counters["tracks_confirmed"] - counters["tracks_ended"]
    print(
        f"{tracks} tracks, each heard once a second: {size_mb:.1f} MB, "
        f"and a pause of {1e3 * max(pauses_s):.0f} ms at most"
    )
    report("processor time with state over without", 1 + saving_s / following_s, high=1.05)
