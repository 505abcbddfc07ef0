"""`fusion-node check`: validate a config, and say what its geometry can resolve."""

import argparse
import math
from collections.abc import Iterable, Sequence
from importlib.util import find_spec

import numpy as np
from rich.console import Console
from rich.table import Table

from fusion_node.cli.common import network_of, note
from fusion_node.config.network import Network
from fusion_node.errors import InputError

_COLUMNS = (
    *("range\nm", "range\nerror m", "azimuth\nerror °", "height\nerror m", "fix\nerror m"),
    *("posterior\nerror m", "beam alone\nerror m", "receivers\ngain"),
)
# Below this, the posterior mean is hardly better than the beam's centre.
_WORTHWHILE_GAIN = 1.1
_AZIMUTH_STEP_DEG = 30


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments)
    if network.config.security:
        from fusion_node.service.security import NodeKeys

        NodeKeys(network)
    can_draw = find_spec("matplotlib") is not None
    if arguments.map and not can_draw:
        raise InputError(
            "--map needs matplotlib; install the `plots` extra, or: pip install matplotlib"
        )
    from fusion_node.offline.geometry import floor_advice, geometry_warnings
    from fusion_node.offline.resolution import errors_by_azimuth, resolution_at, typical_ranges_m
    from fusion_node.warmup import warm_up

    print(f"{network.path} is valid.\n{_summary(network)}\n", flush=True)
    warm_up(note, network.with_tracking(False))
    ranges_m = arguments.range_m or typical_ranges_m(network)
    results = [resolution_at(network, range_m) for range_m in ranges_m]
    gains = [result.beam_error_m / result.posterior_error_m for result in results]
    print("Expected RMS errors with the config's sigma_s, for targets anywhere in view:")
    rows = [[*map(_rounded, r[:7]), _times(gain)] for r, gain in zip(results, gains, strict=True)]
    if network.is_radar:
        _show(_COLUMNS, rows)
        print("The gain is the error of the beam alone over that of the posterior mean.\n")
    else:
        _show(_COLUMNS[:6], [row[:6] for row in rows])
        print(
            "Ranges count from the middle of the receivers. No height is stated, and all in range hear.\n"
        )

    azimuths = np.arange(0.0, 360.0, _AZIMUTH_STEP_DEG)
    errors = errors_by_azimuth(network, azimuths, ranges_m)
    print(
        f"The fix's error in metres at each azimuth{', with the beam turned there' if network.beam else ''}:"
    )
    rows = [
        [f"{azimuth:.0f}°", *map(_rounded, row)]
        for azimuth, row in zip(azimuths, errors, strict=True)
    ]
    _show(["azimuth", *(f"{_rounded(range_m)} m" for range_m in ranges_m)], rows)
    if arguments.map:
        from fusion_node.offline.error_map import draw_error_map

        draw_error_map(network, 1.1 * max(ranges_m), arguments.map)
        print(f"The map is in {arguments.map}.")
    elif can_draw:
        print("--map draws this.")

    warnings = list(geometry_warnings(network))
    if (share := np.fmax.reduce([result.ambiguous for result in results])) > 0.1 and not warnings:
        warnings.append(
            f"Up to {share:.0%} of fixes are ambiguous: a mirror image fits almost as well. "
            + floor_advice(network)
        )
    if (
        network.is_radar
        and np.median([gain for gain in gains if gain > 0] or [math.inf]) < _WORTHWHILE_GAIN
    ):
        warnings.append(
            "At this noise the receivers add almost nothing to the beam. "
            "Lower sigma_s or longer baselines would."
        )
    for warning in warnings:
        print(f"warning: {warning}")


def _summary(network: Network) -> str:
    config, beam = network.config, network.beam
    size = f"Node {config.node.id}: {len(config.receivers)} receivers within {_rounded(network.reach_m)} m"
    if not network.is_radar:
        return f"{size} of their middle; tdoa."
    view = "no beam"
    if beam:
        view = (
            f"beam at azimuth {beam.azimuth_deg:g}° ± {beam.half_azimuth_deg:g}°, "
            f"elevation {beam.elevation_deg:g}° ± {beam.half_elevation_deg:g}°"
        )
    return f"{size} of the transmitter; {view}; {config.solver.estimator}."


def _show(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 1))
    for name in columns:
        table.add_column(name, justify="right")
    for row in rows:
        table.add_row(*row)
    Console(width=max(100, 14 * len(columns))).print(table)


def _times(gain: float) -> str:
    return "-" if math.isnan(gain) else f"{gain:.2f}×" if gain < 10 else f"{gain:,.0f}×"


def _rounded(value: float) -> str:
    if math.isnan(value):  # nothing is in view there
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
