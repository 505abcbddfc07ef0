"""Load the compiled kernels, or compile them. `python -m fusion_node.warmup` fills their cache."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace
from numba.core import event

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Solver
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.dwell import Dwell
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.wire.messages import VERSION, Report

COMPILING = "compiling the solver; this takes about 20 s, once"


def _solve_sample(delays_s: list[float], solver: Solver) -> None:
    network = Network(replace(load_network().config, solver=replace(solver, min_receivers=2)))
    reports = {i: Report(VERSION, name, 0, delays_s) for i, name in enumerate(network.ids)}
    Pipeline(network, new_counters()).solve([Dwell(0, reports)])


def _load_solver(solver: Solver) -> None:
    _solve_sample([1e-4], solver)


def _load_association() -> None:
    _solve_sample([1e-3, 2e-3], Solver())  # no echo passes the gates, so the solver is not reached


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, announce: Callable[[str], object]) -> None:
        self.helper: subprocess.Popen[bytes] | None = None
        self._announce = announce

    def on_start(self, _: Any) -> None:
        if self.helper is None:
            self._announce(COMPILING)
            # numba compiles on one thread, so a second process takes the smaller kernel.
            command = [sys.executable, "-P", "-m", __spec__.name, "association"]
            self.helper = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )

    def on_end(self, _: Any) -> None:
        pass


def warm_up(announce: Callable[[str], object], network: Network | None = None) -> None:
    """Make a network's kernels ready, and call `announce` first if that means compiling."""
    listener = _FirstCompilation(announce)
    with event.install_listener("numba:compile", listener):
        _load_solver(network.config.solver if network else Solver())
        if listener.helper:
            listener.helper.wait()
        _load_association()
    if listener.helper:
        listener.helper.wait()


if __name__ == "__main__":
    if sys.argv[1:] == ["association"]:
        _load_association()
    else:
        warm_up(print)
        _load_solver(Solver(estimator="arce"))  # an image that is built now may run any config
