"""The files that a command writes."""

import contextlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from fusion_node.cli.common import note
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.outputs.geojson import GeoJsonWriter
from fusion_node.outputs.kml import KmlWriter
from fusion_node.outputs.rows import EstimateRows
from fusion_node.outputs.writer import CsvWriter, Writer

MAPS = {".geojson": GeoJsonWriter, ".kml": KmlWriter}


def check_outputs(outputs: Mapping[str, Path | None], inputs: Sequence[Path]) -> None:
    """`outputs` has each file by its flag."""
    flags: dict[Path, str] = {}
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise InputError(f"{flag} {path} is one of the inputs; name another file")
        if (other := flags.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{other} and {flag} name one file; give each its own")


def open_output(path: Path | None, cleanup: contextlib.ExitStack) -> IO[str]:
    """With no path it is standard output."""
    try:
        return (
            cleanup.enter_context(path.open("w", newline="", encoding="utf-8"))
            if path
            else sys.stdout
        )
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def check_map(flag: str, path: Path | None, network: Network) -> None:
    if path and path.suffix.lower() in MAPS and not network.frame:
        raise InputError(
            f"{flag} {path}: a map needs latitude and longitude; add node.origin to {network.path}, "
            "or give its sensors sites"
        )


def open_writer(
    path: Path | None,
    network: Network,
    kept: list[str] | tuple[()],
    rows: EstimateRows | None,
    cleanup: contextlib.ExitStack,
) -> Writer:
    """With no `rows` it is for tracks. A run that is interrupted still leaves a whole file."""
    file = open_output(path, cleanup)
    form = MAPS.get(path.suffix.lower()) if path else None
    if form is KmlWriter and not network.config.node.geoid_height_m:
        note(
            f"{path}: KML's heights are above sea level; without node.geoid_height_m they can be 100 m off"
        )
    writer = form(file, network, kept) if form else CsvWriter(file, network, kept, rows)
    cleanup.callback(writer.finish)
    return writer
