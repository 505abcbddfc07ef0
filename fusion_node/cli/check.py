"""`fusion-node check`: validate a config, and say what its geometry can resolve."""

import argparse
from importlib.util import find_spec

from fusion_node.cli.common import network_of
from fusion_node.diagnosis.coasts import short_coast_warnings
from fusion_node.diagnosis.problems import MENDS
from fusion_node.diagnosis.reach import config_problems
from fusion_node.errors import InputError
from fusion_node.service.web.overlays import read_overlays


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments)
    if network.config.security:
        from fusion_node.service.security import NodeKeys

        NodeKeys(network)
    read_overlays(network, (undrawn := list[str]()).append)
    if undrawn:
        raise InputError(undrawn[0])
    can_draw = find_spec("matplotlib") is not None
    if arguments.map and not can_draw:
        raise InputError(
            "--map needs matplotlib; install the `plots` extra, or: pip install matplotlib"
        )
    from fusion_node.cli.check_report import REPORTS
    from fusion_node.offline.geometry import geometry_warnings
    from fusion_node.offline.resolution import accuracy_of

    warnings = [
        *(f"{p.message} {MENDS[p.code]}" for p in config_problems(network)),
        *geometry_warnings(network),
    ]
    report = REPORTS[type(accuracy_of(network))](network, arguments.range_m, warnings)
    print(f"{network.path} is valid.\n{report.summary()}\n", flush=True)
    report.show_groups()
    report.show()
    if arguments.map:
        from fusion_node.offline.error_map import draw_error_map

        draw_error_map(network, 1.1 * max(report.ranges_m), arguments.map)
        print(f"The map is in {arguments.map}.")
    elif can_draw:
        print("--map draws this.")
    if network.has_free_clocks and not network.beacons_m:
        warnings.append(
            'Receivers have clock = "free" and there are no [[beacons]], so moving beacons must set them.'
        )
    for zone in network.zones:
        east_m, north_m = zone.extents_m
        print(
            f"The {zone.action} zone {zone.id} spans {east_m:,.1f} m to the east "
            f"and {north_m:,.1f} m to the north."
        )
        if max(east_m, north_m) < zone.margin_m:
            warnings.append(
                f"The zone {zone.id} is smaller than its margin of {zone.margin_m:g} m. Its "
                "corners must be in metres, not in degrees."
            )
    if network.zones and not network.config.tracking:
        warnings.append("Zones act on tracks, and a node makes none without a [tracking] table.")
    warnings += short_coast_warnings(network)
    for warning in warnings:
        print(f"warning: {warning}")
