"""`fusion-node history`: write a span of a node's past tracks or events, as CSV or as a map."""

import argparse
import contextlib
import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from msgspec.structs import replace

from fusion_node.cli.common import network_of, note, span_of
from fusion_node.cli.outputs import MAPS, check_map, check_outputs, open_output, open_writer
from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.history.files import files_of
from fusion_node.history.reader import EARLIEST_US, LATEST_US, HistoryReader
from fusion_node.offline.span import FIRST_DATE_S, Span, span_in_words, time_in_words
from fusion_node.outputs.rows import event_header, event_row, track_header, track_row
from fusion_node.wire.messages import Event, Track


def run(arguments: argparse.Namespace) -> int:
    network, span, output = network_of(arguments), span_of(arguments), arguments.output
    if not arguments.config:
        raise InputError("give --config, the file of the node whose history you want")
    if output and output.suffix.lower() not in ("", ".csv", ".txt", *MAPS):
        raise InputError(f"--output {output}: name a file that ends in .csv, .geojson or .kml")
    if not (settings := network.config.history):
        raise InputError(
            f'{network.path}: keeps no history; add [history] with directory = "history"'
        )
    folder, node = network.path.parent / settings.directory, network.config.node.id
    if not (stored := files_of(folder, node)):
        raise InputError(
            f"{folder}: holds no history of the node {node}; it begins when the node runs"
        )
    check_outputs({"--output": output}, [*stored, network.path])
    check_map("--output", output, network)
    if (is_map := bool(output) and output.suffix.lower() in MAPS) and arguments.events:
        raise InputError("--events writes CSV; name another --output")

    damaged: dict[Path, str] = {}
    reader, zone = HistoryReader(folder, node, damaged.setdefault), arguments.zone
    _check_dates(span, reader)
    ends_us = int(max(span.from_us, EARLIEST_US)), int(min(span.to_us, LATEST_US))
    blocks = (
        [each for each in own if zone is None or zone in each.zones]
        for own in reader.tracks(*ends_us)
    )
    with contextlib.ExitStack() as cleanup:
        if arguments.events:
            count = _write_events(
                open_output(output, cleanup), network, reader.events(*ends_us, zone)
            )
        elif is_map:
            writer, count = open_writer(output, network, (), None, cleanup), 0
            for tracks in _numbered_apart(blocks):
                writer.tracks(tracks)
                count += len(tracks)
        else:
            count = _write_tracks(open_output(output, cleanup), network, blocks)
    noun = "events" if arguments.events else "track messages"
    if count:
        note(f"{count:,} {noun}")
    elif zone is not None and zone not in (own.id for own in network.config.zones):
        raise InputError(f"no {noun}; {network.path} has no zone {printable(zone, 64)!r}")
    elif span_us := reader.span_us():
        note(
            f"no {noun}; the history's tracks run from {span_in_words(span_us[0] / 1e6, span_us[1] / 1e6)}"
        )
    else:
        note(f"no {noun}")
    for path, cause in damaged.items():
        note(f"warning: {path} was passed over, whole or in part: {printable(cause)}")
    return 2 if damaged else 0


def _check_dates(span: Span, reader: HistoryReader) -> None:
    """A time of day, or a year alone, would be taken for an instant of 1970."""
    is_dateless = any(abs(end_us) < 1e6 * FIRST_DATE_S for end_us in (span.from_us, span.to_us))
    if is_dateless and (kept_us := reader.span_us()) and kept_us[0] > 1e6 * FIRST_DATE_S:
        raise InputError(
            f"--from and --to need a whole date, as in {time_in_words(kept_us[1] / 1e6)}"
        )


def _write_events(file: IO[str], network: Network, events: Iterable[Event]) -> int:
    table, count = csv.writer(file, lineterminator="\n"), 0
    table.writerow(event_header(network))
    for event in events:
        table.writerow(event_row(event, network.frame is not None))
        count += 1
    return count


def _write_tracks(file: IO[str], network: Network, blocks: Iterable[list[Track]]) -> int:
    """The config may have had zones, or an origin, at other times than now."""
    table, count = csv.writer(file, lineterminator="\n"), 0
    header = [*(name for name in track_header(network) if name != "zones"), "zones", "numbering"]
    table.writerow(header)
    for tracks in blocks:
        for track in tracks:
            if (track.geodetic is None) != (network.frame is None):
                track.geodetic = network.frame.geodetic(track.position_m) if network.frame else None
        table.writerows([*track_row(track, True), track.numbering] for track in tracks)
        count += len(tracks)
    return count


def _numbered_apart(blocks: Iterable[list[Track]]) -> Iterator[list[Track]]:
    """A map has one line for each number, and a restart without state begins the numbers again. So
    those of each later numbering go on from the highest so far."""
    firsts, highest = dict[int | None, int](), 0
    for tracks in blocks:
        placed = []
        for track in (each for each in tracks if each.geodetic):
            number = firsts.setdefault(track.numbering, highest) + track.track
            highest = max(highest, number)
            placed.append(replace(track, track=number))
        yield placed
