"""`fusion-node check`: validate a config, and say what its geometry can resolve."""

import argparse

from rich.console import Console
from rich.table import Table

from fusion_node.cli.common import network_of, note
from fusion_node.config.network import Network

_COLUMNS = (
    *("range\nm", "range\nerror m", "azimuth\nerror °", "height\nerror m", "fix\nerror m"),
    *("posterior\nerror m", "beam alone\nerror m", "receivers\ngain"),
)
# Below this, the posterior mean is hardly better than the beam's centre.
_WORTHWHILE_GAIN = 1.1


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments)
    if network.config.security:
        from fusion_node.service.security import NodeKeys

        NodeKeys(network)
    from fusion_node.offline.resolution import (
        floor_advice,
        geometry_warnings,
        resolution_at,
        typical_ranges_m,
    )
    from fusion_node.warmup import warm_up

    print(f"{network.path} is valid.\n{_summary(network)}\n", flush=True)
    warm_up(note, network)
    results = [resolution_at(network, range_m) for range_m in typical_ranges_m(network)]
    gains = [result.beam_error_m / result.posterior_error_m for result in results]
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0))
    for name in _COLUMNS:
        table.add_column(name, justify="right")
    for result, gain in zip(results, gains, strict=True):
        table.add_row(*map(_rounded, result[:7]), f"{gain:.2f}×" if gain < 10 else f"{gain:,.0f}×")
    print("Expected RMS errors with the config's sigma_s, for targets anywhere in view:")
    Console(width=100).print(table)
    print("The gain is the error of the beam alone over that of the posterior mean.")

    warnings = list(geometry_warnings(network))
    if (share := max(result.ambiguous for result in results)) > 0.1 and not warnings:
        warnings.append(
            f"Up to {share:.0%} of fixes are ambiguous: a mirror image fits almost as well. "
            + floor_advice(network)
        )
    if max(gains) < _WORTHWHILE_GAIN:
        warnings.append(
            "At this noise the receivers add almost nothing to the beam. "
            "Lower sigma_s or longer baselines would."
        )
    for warning in warnings:
        print(f"warning: {warning}")


def _summary(network: Network) -> str:
    config, beam = network.config, network.beam
    view = "no beam"
    if beam:
        view = (
            f"beam at azimuth {beam.azimuth_deg:g}° ± {beam.half_azimuth_deg:g}°, "
            f"elevation {beam.elevation_deg:g}° ± {beam.half_elevation_deg:g}°"
        )
    return (
        f"Node {config.node.id}: {len(config.receivers)} receivers within {_rounded(network.reach_m)} m "
        f"of the transmitter; {view}; {config.solver.estimator}."
    )


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
