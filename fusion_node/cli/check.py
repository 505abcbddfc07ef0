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
from fusion_node.diagnosis.problems import MENDS
from fusion_node.diagnosis.reach import config_problems
from fusion_node.errors import InputError
from fusion_node.service.web.overlays import read_overlays

_COLUMNS = (
    *("range\nm", "range\nerror m", "azimuth\nerror °", "height\nerror m", "fix\nerror m"),
    *("posterior\nerror m", "beam alone\nerror m", "receivers\ngain"),
)
_LINK_COLUMNS = (
    "range\nm",
    "links",
    "share\nseen",
    "level\nerror m",
    "height\nerror m",
    "velocity\nerror m/s",
)
# Below this, the posterior mean is hardly better than the beam's centre.
_WORTHWHILE_GAIN = 1.1
_AZIMUTH_STEP_DEG = 30


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments)
    if network.config.security:
        from fusion_node.service.security import NodeKeys

        NodeKeys(network)
    read_overlays(network)
    can_draw = find_spec("matplotlib") is not None
    if arguments.map and not can_draw:
        raise InputError(
            "--map needs matplotlib; install the `plots` extra, or: pip install matplotlib"
        )
    from fusion_node.offline.geometry import geometry_warnings
    from fusion_node.offline.resolution import typical_ranges_m

    print(f"{network.path} is valid.\n{_summary(network)}\n", flush=True)
    ranges_m, warnings = (
        arguments.range_m or typical_ranges_m(network),
        [
            *(f"{p.message} {MENDS[p.code]}" for p in config_problems(network)),
            *geometry_warnings(network),
        ],
    )
    for _, own in network.radars if network.is_scattered else ():
        print(_summary(own))
        _show_ranges(own, arguments.range_m or typical_ranges_m(own), warnings)
    if len(network.ids) >= 3 - network.world.is_level:
        (_show_links if network.is_scattered else _show_ranges)(network, ranges_m, warnings)
        _show_azimuths(network, ranges_m)
    else:
        print("Each radar alone places a target to within its beam, which only its tracks show.")
    if arguments.map:
        from fusion_node.offline.error_map import draw_error_map

        draw_error_map(network, 1.1 * max(ranges_m), arguments.map)
        print(f"The map is in {arguments.map}.")
    elif can_draw:
        print("--map draws this.")
    if network.has_free_clocks and not network.beacons_m:
        warnings.append(
            'Receivers have clock = "free" and there are no [[beacons]], so moving beacons must set them.'
        )
    for warning in warnings:
        print(f"warning: {warning}")


def _show_ranges(network: Network, ranges_m: list[float], warnings: list[str]) -> None:
    from fusion_node.offline.geometry import floor_advice
    from fusion_node.offline.resolution import resolution_at
    from fusion_node.warmup import warm_up

    warm_up(note, network.with_tracking(False))
    results = [resolution_at(network, range_m) for range_m in ranges_m]
    gains = [result.beam_error_m / result.posterior_error_m for result in results]
    print("Expected RMS errors with the config's sigma_s, for targets anywhere in view:")
    rows = [[*map(_rounded, r[:7]), _times(gain)] for r, gain in zip(results, gains, strict=True)]
    if network.is_one_radar:
        _show(_COLUMNS, rows)
        print("The gain is the error of the beam alone over that of the posterior mean.\n")
    else:
        _show(_COLUMNS[:6], [row[:6] for row in rows])
        print(
            "Ranges count from the middle of the receivers. No height is stated, and all in range hear.\n"
        )
    if (share := np.fmax.reduce([result.ambiguous for result in results])) > 0.1 and not warnings:
        warnings.append(
            f"Up to {share:.0%} of fixes are ambiguous: a mirror image fits almost as well. "
            + floor_advice(network)
        )
    if (
        network.is_one_radar
        and np.median([gain for gain in gains if gain > 0] or [math.inf]) < _WORTHWHILE_GAIN
    ):
        warnings.append(
            "At this noise the receivers add almost nothing to the beam. "
            "Lower sigma_s or longer baselines would."
        )


def _show_links(network: Network, ranges_m: list[float], warnings: list[str]) -> None:
    from fusion_node.offline.coverage import bounds_at, median
    from fusion_node.offline.resolution import targets_at, trials_for

    pairs, rows = len(network.ids), []
    for range_m in ranges_m:
        targets = targets_at(network, None, range_m, trials_for(network), np.random.default_rng(0))
        for k, count in enumerate(
            sorted({min(3, pairs), min(4, pairs), pairs}) if len(targets) else ()
        ):
            bounds = bounds_at(network, targets, count, count)
            seen = np.isfinite(bounds.level_m)
            figures = (_rounded(median(part[seen])) for part in bounds)
            rows.append(
                ["" if k else _rounded(range_m), str(count), f"{seen.mean():.0%}", *figures]
            )
    print(
        "Each row takes a number of links. It gives the share of targets that at least that many links\n"
        "see, and the typical error of the best possible fix from one report of each:"
    )
    _show(_LINK_COLUMNS, rows)
    middle = "receivers" if network.is_passive else "sites"
    print(
        f"Ranges count from the middle of the {middle}. A link sees what is within targets.range_max_m,\n"
        "above its horizons, clear of its direct signal, and in its windows of path and rate, if the\n"
        "config gives any. Beams and power are not known.\n"
    )
    if pairs == 3 - network.world.is_level:
        warnings.append(
            "Any three echoes fit some target, so expect ghosts. A fourth link exposes them."
        )
    if not network.config.tracking:
        warnings.append("Add a [tracking] table: the echoes that a track explains seed no ghosts.")
    if network.world.height_max_m == math.inf:
        warnings.append("Give [targets] a height_max_m: it exposes many ghosts.")


def _show_azimuths(network: Network, ranges_m: list[float]) -> None:
    from fusion_node.offline.resolution import errors_by_azimuth

    azimuths = np.arange(0.0, 360.0, _AZIMUTH_STEP_DEG)
    errors = errors_by_azimuth(network, azimuths, ranges_m)
    cells = [list(map(_rounded, row)) for row in errors]
    remark = ", with the beam turned there" if network.beam else ""
    if network.is_scattered:
        remark, checked = (
            ", in brackets where only three links see",
            errors_by_azimuth(network, azimuths, ranges_m, 4),
        )
        for j, k in np.argwhere(np.isnan(checked) & np.isfinite(errors)).tolist():
            cells[j][k] = f"({cells[j][k]})"
    print(f"The fix's error in metres at each azimuth{remark}:")
    rows = [[f"{azimuth:.0f}°", *row] for azimuth, row in zip(azimuths, cells, strict=True)]
    _show(["azimuth", *(f"{_rounded(range_m)} m" for range_m in ranges_m)], rows)


def _summary(network: Network) -> str:
    from fusion_node.offline.resolution import receivers_reach_m

    config, beam = network.config, network.beam
    reach_m = receivers_reach_m(network) if network.is_passive else network.reach_m
    size = f"Node {config.node.id}: {len(config.receivers)} receivers within {_rounded(reach_m)} m"
    if network.is_passive:
        return f"{size} of their middle; {len(config.illuminators)} illuminators; passive."
    if network.is_scattered:
        return f"{size} of the sites' middle; {len(config.transmitters)} transmitters."
    if network.is_tdoa:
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
