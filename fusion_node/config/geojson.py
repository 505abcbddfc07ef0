"""Read the GeoJSON files that a config names."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fusion_node.errors import InputError
from fusion_node.textfile import open_text

MOST_CHARACTERS = 10_000_000
NOT_DEGREES = "is not in longitude and latitude; convert it, as with ogr2ogr -t_srs EPSG:4326"


def read_geojson(path: Path, where: str) -> dict[str, Any]:
    """`where` begins each error."""
    try:
        with open_text(path) as file:
            text = file.read(MOST_CHARACTERS + 1)
    except InputError as error:
        raise InputError(where + str(error).removeprefix(str(path))) from None
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"{where} is over the limit of {MOST_CHARACTERS:,} characters; simplify it"
        )
    try:
        document = json.loads(text)
        json.dumps(document, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where} is not JSON: {error}") from None
    if not (
        isinstance(document, dict)
        and document.keys() & {"features", "geometry", "geometries", "coordinates"}
    ):
        raise InputError(f"{where} is not GeoJSON: it has no features and no geometry")
    return document


def geometries_in(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    waiting: list[Any] = [document]
    while waiting:
        if isinstance(thing := waiting.pop(), list):
            waiting += reversed(thing)
        elif isinstance(thing, dict):
            waiting += (thing.get(key) for key in ("features", "geometries", "geometry"))
            if "coordinates" in thing:
                yield thing


def is_in_degrees(document: dict[str, Any]) -> bool:
    """By each geometry's first position. A projected one is far beyond any longitude."""
    for geometry in geometries_in(document):
        first = geometry["coordinates"]
        while isinstance(first, list) and first and isinstance(first[0], list):
            first = first[0]
        match first:
            case [int() | float() as x, int() | float() as y, *_] if abs(x) > 360 or abs(y) > 90:
                return False
    return True
