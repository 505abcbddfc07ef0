"""Files that hold a node's messages: its own recordings, or what radars and direction finders saved."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

from fusion_node import __version__
from fusion_node.bridges.asterix_in.files import file_messages, is_asterix
from fusion_node.bridges.blah2 import saved
from fusion_node.bridges.kraken.saved import is_kraken_recording, kraken_messages
from fusion_node.config.network import Network
from fusion_node.config.recorded import recorded_network
from fusion_node.errors import InputError, printable
from fusion_node.offline.span import Cut, messages_within
from fusion_node.wire.recording import (
    Message,
    files_in,
    header_of,
    is_recording,
    read_recording,
    run_of,
)

_RUNS_NAMED = 10


def inputs_in(paths: Sequence[Path]) -> list[Path]:
    """The files, with each folder replaced by its radars' files, or else by its recordings."""
    return [
        file
        for path in paths
        for file in sorted(path.rglob(f"*{saved.SUFFIX}") if path.is_dir() else ())
        or files_in([path])
    ]


def network_recorded_in(paths: Sequence[Path], warn: Callable[[str], None]) -> Network | None:
    """That of the first of these files which is a recording and has its config."""
    headers = {path: header_of(path) for path in paths if is_recording(path)}
    if not (texts := {path: own.config for path, own in headers.items() if own.config}):
        return None
    first, text = next(iter(texts.items()))
    if changed := [path for path, own in texts.items() if own != text]:
        warn(
            f"warning: the node's config changed at {changed[0].name}, and that of {first.name} is used "
            "throughout; name the files of one config, or give --config"
        )
    if (version := headers[first].version) != __version__:
        warn(
            f"{first}: was recorded by version {printable(str(version), 40)}, whose results may differ"
        )
    return recorded_network(text, first)


def stored_messages(
    paths: Sequence[Path],
    network: Network,
    warn: Callable[[str], None],
    midnight_s: float = 0.0,
    cut: Cut | None = None,
) -> Iterator[Message] | None:
    """None for one table. A wrong file is refused at once, before any message.

    `midnight_s` is the Unix time of the day on which ASTERIX begins.
    """
    messages = _all_messages(paths, network, warn, midnight_s)
    return messages_within(messages, cut, paths[0]) if messages and cut else messages


def _all_messages(
    paths: Sequence[Path], network: Network, warn: Callable[[str], None], midnight_s: float
) -> Iterator[Message] | None:
    if all(path.suffix == saved.SUFFIX for path in paths):
        return saved.saved_messages(paths, network, warn)
    if all(map(is_recording, paths)):
        filled = [path for path in paths if next(read_recording(path, lambda _: None), None)]
        if len(runs := _runs_in(filled)) > 1:
            warn(_list_of(runs))
        # A node may be writing to the last file, even the very messages that are read from it.
        sizes = {path: path.stat().st_size for path in paths}
        return (message for path in paths for message in read_recording(path, warn, sizes[path]))
    if all(map(is_kraken_recording, paths)):
        return kraken_messages(paths, network, warn)
    if all(map(is_asterix, paths)):
        return file_messages(paths, network, warn, midnight_s)
    if len(paths) > 1:
        raise InputError(
            f"give one table, or any number of recordings, or of {saved.SUFFIX} files, or of "
            "ASTERIX, or of KrakenSDR's"
        )
    return None


def _runs_in(paths: Sequence[Path]) -> list[list[Path]]:
    """The files of each run of the node."""
    return [list(own) for _, own in groupby(paths, run_of)]


def _list_of(runs: list[list[Path]]) -> str:
    spans = [own[0].name + (f" to {own[-1].name}" if own[1:] else "") for own in runs]
    more = f"; and {len(runs) - _RUNS_NAMED} more" if len(runs) > _RUNS_NAMED else ""
    return (
        f"these recordings are of {len(runs)} runs of the node, which are taken in turn; for one "
        f"alone, name its files: {'; '.join(spans[:_RUNS_NAMED])}{more}"
    )
