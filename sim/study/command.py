"""`radar-sim study`: run the experiments, and write each table as soon as it is done."""

import argparse
import csv
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import network_of, note
from fusion_node.errors import InputError
from sim.noise import Noise
from sim.scenario import load_scenario

if TYPE_CHECKING:
    from sim.study.experiments import Case
    from sim.study.methods import Row

# Trials of each case, for the compiled methods and for those in Python.
_QUICK, _FULL = (2000, 50), (20_000, 1000)


def run(arguments: argparse.Namespace) -> None:
    experiments, folder = _experiments(arguments), arguments.out
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {folder}: {error.strerror}; choose another folder") from None
    can_plot = find_spec("matplotlib") is not None
    if not can_plot:
        note("no plots without matplotlib; install the `plots` extra, or: pip install matplotlib")
    from fusion_node.warmup import warm_up

    warm_up(note)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("", total=sum(map(len, experiments.values())))
        for name, cases in experiments.items():
            progress.update(task, description=name.replace("_", " "))
            rows: list[Row] = []
            for case in cases:
                rows += case()
                progress.advance(task)
            _write_table(folder / f"{name}.csv", rows)
            if can_plot:
                from sim.study.plots import save_plots

                save_plots(name, rows, folder)
            print(folder / f"{name}.csv", flush=True)


def _experiments(arguments: argparse.Namespace) -> "dict[str, list[Case]]":
    network = network_of(arguments) if "config" in arguments else None
    if network is None and arguments.range_m:
        raise InputError("--range-m is for a network of your own; add --config")
    if network and not network.is_one_radar:
        raise InputError(
            f"{network.path}: this study is of active radars with one transmitter; "
            "for this network use fusion-node check"
        )
    from fusion_node.offline.resolution import typical_ranges_m
    from sim.study.experiments import Study
    from sim.study.following import TrackStudy

    sizes = (arguments.trials,) * 2 if arguments.trials else _FULL if arguments.full else _QUICK
    study = Study(arguments.seed, *sizes)
    if network is None:
        return study.of_paper() | TrackStudy(arguments.seed, sizes[1]).experiments()
    noise = (
        load_scenario(arguments.scenario, network.path)[0].noise if arguments.scenario else Noise()
    )
    return study.of_network(network, arguments.range_m or typical_ranges_m(network)[-2:][0], noise)


def _write_table(path: Path, rows: "list[Row]") -> None:
    """Whole or not at all, so that an interruption leaves no half table."""
    draft = path.with_suffix(".part")
    with draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        for row in rows:
            writer.writerow(
                {key: f"{v:.7g}" if isinstance(v, float) else v for key, v in row.items()}
            )
    draft.replace(path)
