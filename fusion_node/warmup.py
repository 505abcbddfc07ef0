"""Load the compiled kernels, or compile them.

`python -m fusion_node.warmup [CONFIG ...]` fills their cache, by default for a radar.
"""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from numba.core import event

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Solver
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.dwell import Dwell
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.solver.locate_emitter import locate_emitter
from fusion_node.wire.messages import VERSION, Report

COMPILING = "compiling the solver; this takes about 20 s, once"


def _solve_dwell(delays_s: list[float], solver: Solver) -> None:
    network = Network(replace(load_network().config, solver=replace(solver, min_receivers=2)))
    reports = {i: Report(VERSION, name, 0, delays_s) for i, name in enumerate(network.ids)}
    Pipeline(network, new_counters()).solve([Dwell(0, reports)])


def _solve_emission() -> None:
    locate_emitter(load_network().positions_m, [[0.0] * 5], 1e-7)


def _search_emissions() -> None:
    from fusion_node.association.unnamed import EmissionSearch, Heard  # a radar needs no SciPy

    network = load_network()
    heard = [Heard(i, site, 0.0, 1.0) for i, site in enumerate(network.positions_m)]
    EmissionSearch(network).sources(heard, 1)


# Each kind's association. No echo here passes the gates, so the radar's solver is not reached.
_ASSOCIATIONS: dict[str, Callable[[], None]] = {
    "active": partial(_solve_dwell, [1e-3, 2e-3], Solver()),
    "tdoa": _search_emissions,
}


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, announce: Callable[[str], object], kind: str) -> None:
        self.helper: subprocess.Popen[bytes] | None = None
        self._announce, self._kind = announce, kind

    def on_start(self, _: Any) -> None:
        if self.helper is None:
            self._announce(COMPILING)
            # numba compiles on one thread, so a second process takes the smaller kernel.
            command = [sys.executable, "-P", "-m", __spec__.name, "association", self._kind]
            self.helper = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )

    def on_end(self, _: Any) -> None:
        pass


def warm_up(announce: Callable[[str], object], network: Network | None = None) -> None:
    """Make a network's kernels ready, and call `announce` first if that means compiling."""
    config = (network or load_network()).config
    listener = _FirstCompilation(announce, config.node.kind)
    with event.install_listener("numba:compile", listener):
        if config.transmitter:
            _solve_dwell([1e-4], config.solver)
        else:
            _solve_emission()
        if listener.helper:
            listener.helper.wait()
        _ASSOCIATIONS[config.node.kind]()
    if listener.helper:
        listener.helper.wait()


if __name__ == "__main__":
    if sys.argv[1:2] == ["association"]:
        _ASSOCIATIONS[sys.argv[2]]()
    else:
        for network in [load_network(Path(name)) for name in sys.argv[1:]] or [load_network()]:
            warm_up(print, network)
