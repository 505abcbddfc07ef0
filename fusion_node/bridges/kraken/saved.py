"""KrakenSDR's recordings, as the messages that the bridge would have sent."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path

from fusion_node.bridges.kraken.lines import Finder, Line, line_of
from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.wire.messages import frames_of
from fusion_node.wire.recording import Message

_LONGEST_LINE, _SAMPLE_LINES = 1 << 16, 3


def _texts(path: Path) -> Iterator[str]:
    with path.open(encoding="utf-8", errors="replace") as file:
        yield from iter(partial(file.readline, _LONGEST_LINE), "")


def _first_line(path: Path) -> Line | None:
    try:
        return next(filter(None, map(line_of, islice(_texts(path), _SAMPLE_LINES))), None)
    except OSError:
        return None


def is_kraken_recording(path: Path) -> bool:
    return path.is_file() and _first_line(path) is not None


def _finder_of(path: Path, station: str, network: Network) -> str:
    names = [network.ids[i] for i in network.finders]
    for name in (
        path.stem,
        station,
        path.resolve().parent.name,
        *(names if len(names) == 1 else ()),
    ):
        if name in names:
            return name
    raise InputError(
        f"{path}: is a recording of the KrakenSDR {printable(station, 64)!r}, and {network.path} has no "
        "direction finder of that id; name the file after one of its [[direction_finders]]"
    )


def kraken_messages(
    paths: Sequence[Path], network: Network, warn: Callable[[str], object]
) -> Iterator[Message]:
    """In order of time. A wrong file is refused at once, and the account follows the last message."""
    files: dict[str, list[Path]] = {}
    for first, path in sorted((line, path) for path in paths if (line := _first_line(path))):
        files.setdefault(_finder_of(path, first.station, network), []).append(path)
    finders = [Finder(name, network) for name in files]

    def messages() -> Iterator[Message]:
        streams = (own.reports(chain.from_iterable(map(_texts, files[own.id]))) for own in finders)
        for report in heapq.merge(*streams, key=lambda report: report.time_us):
            yield report.time_us, frames_of(report)
        for finder in finders:
            warn(finder.account)

    return messages()
