"""Load the compiled kernels, or compile them.

`python -m fusion_node.warmup [CONFIG ...]` fills their cache, by default for a radar.
"""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numba.core import event

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Solver
from fusion_node.filtering.velocity import VelocityFit
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.initiation.beam import weigh_by_pattern
from fusion_node.initiation.gather import gather_echoes
from fusion_node.initiation.unaided.search import UnaidedSearch
from fusion_node.model.clutter import ClutterMap
from fusion_node.model.dwell import Dwell
from fusion_node.model.estimates import EstimatePacker, Results
from fusion_node.model.fixes import Fix
from fusion_node.model.links import Links
from fusion_node.model.records import blank_scan, sensor_table
from fusion_node.model.scan import Scan, pack
from fusion_node.numerics.jit import is_kept
from fusion_node.solver.active import solve_rows
from fusion_node.solver.locate_emitter import locate_emitter
from fusion_node.solver.model.beam import Beam
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import PATH
from fusion_node.solver.rows import PER_SENSOR
from fusion_node.tracking.tracker import Tracker
from fusion_node.wire.batches import load_reader
from fusion_node.wire.messages import VERSION, Report

COMPILING = "compiling the solver; this takes about a minute, once"
_HELP = "--kernels"


def _solve_dwell(delays_s: list[float], solver: Solver) -> None:
    network = Network(
        replace(load_network().config, solver=replace(solver, min_receivers=2), tracking=None)
    )
    reports = {i: Report(VERSION, name, 0, delays_s) for i, name in enumerate(network.ids)}
    Pipeline(network, new_counters()).solve([Dwell(0, reports)])


def _solve_emission() -> None:
    locate_emitter(load_network().positions_m, [[0.0] * 5], 1e-7)


def _read_and_write() -> None:
    EstimatePacker(load_network(), 0, "", ()).drafts(Results(np.empty((0, PER_SENSOR))), [])
    load_reader()


def _predict() -> None:
    network = load_network()
    predict_arrays(network.world, PATH, network.positions_m, network.positions_m)


def _search_emissions() -> None:
    from fusion_node.initiation.emissions.search import (  # a radar needs no SciPy
        EmissionSearch,
        Heard,
    )

    network = load_network()
    heard = [Heard(i, site, 0.0, 1.0) for i, site in enumerate(network.positions_m)]
    EmissionSearch(network).sources(heard, 1)


def _search_unaided() -> None:
    network = load_network()
    links, reports = Links(network), {i: Report(VERSION, "", 0, [0.0]) for i in range(3)}
    free = {i: links.detections(i, report) for i, report in reports.items()}
    UnaidedSearch(network, 0, 3).targets(Scan(links, 0), free, reports)


def _gather() -> None:
    network = load_network()
    clutter, limits = ClutterMap.untouched_zeros(), network.motion[:]
    outputs = np.empty((0, 0), np.int64), np.empty(0)
    packed = pack([Scan(Links(network), 0)], 0)
    gather_echoes(*packed, *outputs, blank_scan(network), sensor_table(network), clutter, limits)


def _fit_velocities() -> None:
    VelocityFit(load_network()).add_velocities([])


def _weigh_by_pattern() -> None:
    weigh_by_pattern(Fix.zeros(1), Beam(0.0, 0.0, 1.0, 1.0), (0.0, 0.0, 0.0))


def _survey() -> None:
    Tracker(Links(load_network()), new_counters()).survey()


def _follow() -> None:
    Tracker(Links(load_network()), new_counters()).finish()


def _smooth() -> None:
    from fusion_node.smoothing.paths import PathSmoother  # a live node needs none

    PathSmoother(load_network()).load_kernels()


# The kernels beside a kind's solver. No echo here passes the gates, so the radar's is not reached.
_OTHERS: dict[str, Callable[[], None]] = {
    "dwells": partial(_solve_dwell, [1e-3, 2e-3], Solver()),
    "pattern": _weigh_by_pattern,
    "emissions": _search_emissions,
    "unaided": _search_unaided,
    "angles": _gather,
    "messages": _read_and_write,
    "predictions": _predict,
    "velocity": _fit_velocities,
    "survey": _survey,
    "tracking": _follow,
    "smoothing": _smooth,
}


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """numba compiles on one thread, so other processes take the kernels beside the solver."""

    def __init__(self, announce: Callable[[str], object], shares: list[list[str]]) -> None:
        self.helpers: list[subprocess.Popen[bytes]] = []
        self._announce, self._shares, self._has_begun = announce, shares, False

    def on_start(self, _: Any) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._announce(COMPILING)
            for names in self._shares:
                command = [sys.executable, "-P", "-m", __spec__.name, _HELP, *names]
                self.helpers.append(
                    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                )

    def on_end(self, _: Any) -> None:
        pass

    def wait(self) -> None:
        for helper in self.helpers:
            helper.wait()


def warm_up(
    announce: Callable[[str], object], network: Network | None = None, smooths: bool = False
) -> None:
    """Make a network's kernels ready, and call `announce` first if that means compiling."""
    network = network or load_network()
    config, searches = network.config, ["dwells", "pattern"] if network.radars else []
    has_other_links = not network.is_one_radar
    if network.listeners:
        searches.append("emissions")
    if not network.is_tdoa and (has_other_links or not config.solver.require_transmitter):
        searches.append("unaided")
    if network.has_angles:
        searches += [
            "angles",
            *(["unaided"] if network.finders and "unaided" not in searches else []),
        ]
    shares = [["messages", *searches, "predictions", "velocity"]]
    if config.tracking:
        shares = [[*shares[0], "survey"], ["tracking"]]
        shares[0] += ["smoothing"] * smooths
    listener = _FirstCompilation(announce, shares if is_kept(solve_rows) else [])
    with event.install_listener("numba:compile", listener):
        if network.radars:
            _solve_dwell([1e-4], config.solver)
        if has_other_links or network.has_angles:
            _solve_emission()
        for name in chain(*shares):
            listener.wait()
            _OTHERS[name]()
    listener.wait()


if __name__ == "__main__":
    if sys.argv[1:2] == [_HELP]:
        for kernel in sys.argv[2:]:
            _OTHERS[kernel]()
    else:
        for network in [load_network(Path(name)) for name in sys.argv[1:]] or [load_network()]:
            warm_up(print, network)
