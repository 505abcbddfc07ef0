"""The frames that radars have saved, as the messages that the bridge would have sent."""

import heapq
import json
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path

from fusion_node.bridges.blah2.frames import Frame, RadarError, parsed
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.wire.messages import Report, frames_of
from fusion_node.wire.recording import Message

SUFFIX = ".detection"
_CHUNK, _LONGEST_FRAME, _SAMPLE_FRAMES = 1 << 16, 1 << 20, 200
_OPENING = re.compile(r'\{\s*("|\Z)')
_MOST_FAILURES = 200  # in a row, after which the rest of a file is taken for no frames at all
_SHORTEST_INTEGRATION_S = 0.01
_UNIX_SECONDS = 1e9, 1e11  # as milliseconds these would be in 1970 to 1973

Warn = Callable[[str], object]


def saved_messages(paths: Sequence[Path], network: Network, warn: Warn) -> Iterator[Message]:
    """In order of time. A wrong file is refused at once, before any message."""
    if not network.pairs:
        raise InputError(
            f'{paths[0]}: is a passive radar\'s; give a --config with kind = "passive", such as '
            "fusion-node blah2 --write-config makes"
        )
    files: dict[int, list[tuple[float, Iterator[Report]]]] = {}
    for path in paths:
        i = _receiver_of(path, network)
        frequency_hz = _frequency_hz(network, i)
        sample = list(islice(_frames(path, len), _SAMPLE_FRAMES))
        if not sample:
            warn(f"{path}: holds no frame")
            continue
        # The files do not state the integration time, but a frame follows each.
        steps = [
            b.timestamp - a.timestamp for a, b in pairwise(sample) if b.timestamp > a.timestamp
        ]
        integration_s = statistics.median_low(steps or [0.0]) / 1e3
        if 0 < integration_s < _SHORTEST_INTEGRATION_S:
            raise InputError(
                f"{path}: its frames are {1e3 * integration_s:g} ms apart; "
                "if its timestamps are in seconds, give Unix times"
            )
        reports = _reports(_frames(path, warn), network.ids[i], frequency_hz, integration_s)
        files.setdefault(i, []).append((sample[0].timestamp, reports))
    if not files:
        raise InputError(f"{paths[0]}: is not a file of blah2's detections, or is empty")
    streams = (
        chain.from_iterable(reports for _, reports in sorted(own, key=lambda file: file[0]))
        for _, own in sorted(files.items())
    )
    return (
        (report.time_us, frames_of(report))
        for report in heapq.merge(*streams, key=lambda report: report.time_us)
    )


def _receiver_of(path: Path, network: Network) -> int:
    for name in (path.stem, path.absolute().parent.name):
        if name in [network.ids[i] for i in network.pairs]:
            return network.ids.index(name)
    raise InputError(
        f"{path}: nothing says whose it is; name it, or its folder, after one of the receivers of "
        f"{network.path}, such as {network.ids[network.pairs[0]]}{SUFFIX}"
    )


def _frequency_hz(network: Network, i: int) -> float:
    tower = network.config.illuminator_of(network.config.receivers[i - len(network.beams)])
    if tower.frequency_hz is None:
        raise InputError(
            f"{network.path}: illuminator {tower.id} needs frequency_hz, to make rates of Dopplers"
        )
    return tower.frequency_hz


def _reports(
    frames: Iterator[Frame], sensor: str, frequency_hz: float, integration_s: float
) -> Iterator[Report]:
    previous = None
    for frame in frames:
        if frame.timestamp != previous:
            yield frame.as_report(sensor, frequency_hz, integration_s / 2)
        previous = frame.timestamp


def _frames(path: Path, warn: Warn) -> Iterator[Frame]:
    """One at a time, so that memory stays flat, and a file that is cut or damaged keeps the rest."""
    decode, text, at, bad = json.JSONDecoder().raw_decode, "", 0, 0
    failures = 0
    try:
        file = path.open(encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    with file:
        while True:
            opening = _OPENING.search(text, at)
            at = opening.start() if opening else len(text)
            try:
                end = decode(text, at)[1]
            except (ValueError, RecursionError):
                if len(text) - at < _LONGEST_FRAME and (more := file.read(_CHUNK)):
                    text, at = text[at:] + more, 0
                    continue
                if not opening:
                    break
                end = at + 1
            try:
                frame, failures = parsed(text[at:end].encode(), Frame), 0
            except RadarError:
                bad, failures = bad + 1, failures + 1
            else:
                frame.timestamp *= (
                    1e3 if _UNIX_SECONDS[0] < frame.timestamp < _UNIX_SECONDS[1] else 1
                )
                yield frame
            if failures == _MOST_FAILURES:
                warn(f"{path}: after {failures} damaged frames in a row, the rest was not read")
                break
            at = end
    if bad:
        warn(f"{path}: {bad} frames are cut short or damaged, and were passed over")
