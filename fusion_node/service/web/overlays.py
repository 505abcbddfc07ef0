"""The GeoJSON files that the page draws under its plan."""

from collections.abc import Callable

from fusion_node.config.geojson import NOT_DEGREES, is_in_degrees, read_geojson
from fusion_node.config.network import Network
from fusion_node.errors import printable


def read_overlays(network: Network, warn: Callable[[str], object] = len) -> list[object]:
    """`warn` hears of each that cannot be drawn."""
    overlays: list[object] = []
    for name in network.config.http.overlays if network.config.http else ():
        where = f"{network.path}: http.overlays: {printable(name)}"
        overlays.append(overlay := read_geojson(network.path.parent / name, where))
        if not is_in_degrees(overlay):
            warn(f"{where} {NOT_DEGREES}")
    return overlays
