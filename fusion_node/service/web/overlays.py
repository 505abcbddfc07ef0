"""The GeoJSON files that the page draws under its plan."""

import json

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.textfile import open_text

MOST_CHARACTERS = 10_000_000


def read_overlays(network: Network) -> list[object]:
    overlays: list[object] = []
    for name in network.config.http.overlays if network.config.http else ():
        where = f"{network.path}: http.overlays: {printable(name)}"
        with open_text(network.path.parent / name) as file:
            text = file.read(MOST_CHARACTERS + 1)
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"{where} is over the limit of {MOST_CHARACTERS:,} characters; simplify it"
            )
        try:
            overlay = json.loads(text)
            json.dumps(overlay, allow_nan=False)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{where} is not JSON: {error}") from None
        if not (
            isinstance(overlay, dict)
            and overlay.keys() & {"features", "geometry", "geometries", "coordinates"}
        ):
            raise InputError(f"{where} is not GeoJSON: it has no features and no geometry")
        overlays.append(overlay)
    return overlays
