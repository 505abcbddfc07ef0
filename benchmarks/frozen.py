"""Show that a change leaves the results alone.

    python -m benchmarks.frozen record FOLDER     # before the change
    python -m benchmarks.frozen compare FOLDER    # after it

It runs every example, and every table of real data that `solve` reads. The examples' traffic is kept
too, so that a change to the simulator changes nothing here.
"""

import argparse
import contextlib
import csv
import io
import json
import sys
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import msgspec

from fusion_node.cli.main import main
from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.wire.messages import frames_of
from sim.kinds import dwells_a_step, traffic_for
from sim.scenario import load_scenario, shipped_names

_DATA = Path(__file__).absolute().parents[2] / "shared" / "data"
_SECONDS, _SNR_DB = 40, 20
_TOLERANCE_M = 1e-6
_POSITIONS = "position_m", "posterior_mean_m", "x_m", "y_m", "z_m"
_EXACT = "time_us", "time_s", "flags", "track", "ended", "emitter", "signal", "outliers", "reason"

Result = dict[str, Any]  # "counters", "estimates" and "tracks"
Steps = list[list[list[bytes]]]  # of messages, which are lists of frames


def _traffic(name: str, folder: Path) -> tuple[Network, float, Steps]:
    scenario, network = load_scenario(name)
    rate_hz, path = scenario.rate_hz * dwells_a_step(network), folder / f"{name}.traffic"
    if not path.exists():
        steps = islice(traffic_for(scenario, network, _SNR_DB), round(_SECONDS * rate_hz))
        path.write_bytes(msgspec.msgpack.encode([list(map(frames_of, s.reports)) for s in steps]))
    return network.with_tracking(), rate_hz, msgspec.msgpack.decode(path.read_bytes())


def _example(name: str, folder: Path) -> Result:
    (network, rate_hz, steps), counters = _traffic(name, folder), new_counters()
    intake, pipeline, estimates, tracks = (
        Intake(network, counters),
        Pipeline(network, counters),
        [],
        [],
    )
    for k, messages in enumerate(steps):
        intake.join.expire(k / rate_hz)
        intake.take_all(messages, k / rate_hz)
        solved = pipeline.solve(intake.join.backlog.take(-1.0, 1 << 60))
        estimates += [each.estimate for each in solved]
        tracks += pipeline.take_tracks(is_last=k == len(steps) - 1)
    return msgspec.to_builtins({"counters": counters, "estimates": estimates, "tracks": tracks})


def _table(table: Path, config: Path, folder: Path) -> Result | None:
    """None for one that `solve` refuses. Its account stands in for the counters."""
    outputs = {kind: folder / f"{kind}.csv" for kind in ("estimates", "tracks")}
    words = ["fusion-node", "solve", table, "--config", config, "--output", outputs["estimates"]]
    for flags in (["--tracks", outputs["tracks"]], []):  # a table with no times has no tracks
        outputs["tracks"].write_text("")
        with (
            patch("sys.argv", list(map(str, words + flags))),
            contextlib.redirect_stderr(io.StringIO()) as notes,
        ):
            if main() != 0:
                continue
        lines = notes.getvalue().replace(str(_DATA), "").splitlines()
        rows = {kind: list(csv.DictReader(path.open())) for kind, path in outputs.items()}
        return {"counters": {line: 1 for line in lines if "compiling" not in line}, **rows}
    return None


def _results(folder: Path, words: list[str]) -> Iterator[tuple[str, Result]]:
    def is_wanted(name: str) -> bool:
        return not words or any(word in name for word in words)

    for name in filter(is_wanted, shipped_names()):
        yield name, _example(name, folder)
    for table in sorted(_DATA.rglob("*.csv")):
        name = "-".join(table.relative_to(_DATA).with_suffix("").parts)
        folders = table.parent, _DATA / table.parent.name
        config = next((own / "node.toml" for own in folders if (own / "node.toml").exists()), None)
        if config and is_wanted(name):
            with tempfile.TemporaryDirectory() as scratch:
                result = _table(table, config, Path(scratch))
            if result:
                yield name, result


def _differences(old: Result, new: Result) -> tuple[list[str], float]:
    """What is not the same, and the greatest change of a position."""
    faults = [
        f"{key}: {count} became {new['counters'].get(key)}"
        for key, count in old["counters"].items()
        if new["counters"].get(key) != count
    ]
    greatest_m = 0.0
    for kind in ("estimates", "tracks"):
        if len(old[kind]) != len(new[kind]):
            faults.append(f"{len(old[kind])} {kind} became {len(new[kind])}")
        for k, (then, now) in enumerate(zip(old[kind], new[kind], strict=False)):
            if changed := [key for key in _EXACT if then.get(key) != now.get(key)]:
                faults.append(f"{kind}[{k}] differs in {', '.join(changed)}")
                break
            for key in (key for key in _POSITIONS if then.get(key)):
                pairs = (
                    zip(then[key], now[key], strict=True)
                    if isinstance(now[key], list)
                    else [(then[key], now[key])]
                )
                greatest_m = max(greatest_m, *(abs(float(a) - float(b)) for a, b in pairs))
    return faults, greatest_m


def run() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only the runs whose names hold one of these")
    arguments, changed, worst_m = parser.parse_args(), 0, 0.0
    if not _DATA.is_dir():
        print(f"only the examples are run, since there is no real data in {_DATA}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name, result in _results(arguments.folder, arguments.names):
        path = arguments.folder / f"{name}.json"
        if arguments.action == "record":
            path.write_text(json.dumps(result))
            print(
                f"{name}: {len(result['estimates'])} estimates, {len(result['tracks'])} track messages"
            )
        elif not path.exists():
            changed += 1
            print(f"{name}: there is no record to compare with")
        else:
            faults, greatest_m = _differences(
                json.loads(path.read_text()), json.loads(json.dumps(result))
            )
            worst_m = max(worst_m, greatest_m)
            if faults or greatest_m > _TOLERANCE_M:
                changed += 1
                print(
                    f"{name}: positions differ by up to {greatest_m:.2g} m", *faults[:4], sep="; "
                )
    if arguments.action == "compare":
        print(f"{changed} runs have changed; positions differ by up to {worst_m:.2g} m")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(run())
