"""Raw files and captures of ASTERIX, as the messages that the bridge would have sent."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, count, islice
from pathlib import Path

from fusion_node.bridges.asterix_in.captures import datagrams_in, is_capture
from fusion_node.bridges.asterix_in.feed import IN_STEP_S, Feed, Timed, records_of
from fusion_node.bridges.asterix_in.framing import Block, blocks_in
from fusion_node.bridges.asterix_in.records import CAT001_WRAP_S, DAY_S
from fusion_node.bridges.asterix_in.reports import Radars, account_of
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.wire.messages import Report, frames_of
from fusion_node.wire.recording import Message

SUFFIXES = ".ast", ".asterix", ".pcap", ".pcapng"
_CHUNK_BYTES, _SNIFFED_BYTES, _SAMPLE_BLOCKS = 1 << 18, 4096, 20_000
# Records that step back by less than this are put in order. A feed has about half a second of that.
_ORDER_S, _MOST_HELD = 2.0, 20_000


def is_asterix(path: Path) -> bool:
    """By its name, or else by its start, of which whole blocks must fill a good part."""
    if path.suffix.lower() in SUFFIXES or not path.is_file():
        return path.suffix.lower() in SUFFIXES
    try:
        with path.open("rb") as file:
            start = file.read(_SNIFFED_BYTES)
    except OSError:
        return False
    filled = sum(len(block.data) for block in blocks_in([start], Counter()) if block.records)
    return is_capture(start) or 4 * filled > len(start)


def blocks_of(paths: Sequence[Path], counts: Counter[str]) -> Iterator[Block]:
    for path in paths:
        try:
            with path.open("rb") as file:
                if is_capture(file.peek(4)):
                    for datagram in datagrams_in(file, counts):
                        yield from blocks_in([datagram], counts)
                else:
                    yield from blocks_in(iter(partial(file.read, _CHUNK_BYTES), b""), counts)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def first_time_s(paths: Sequence[Path]) -> float:
    """The first time of day that the next bears out, from which CAT001's short times are completed."""
    blocks = islice(blocks_of(paths, Counter()), _SAMPLE_BLOCKS)
    if (first := next((block for block in blocks if block.records), None)) is None:
        raise InputError(f"{paths[0]}: holds no ASTERIX of CAT048, CAT034, CAT001 or CAT002")
    records = (record for block in chain([first], blocks) for record in records_of(block))
    times_s = list(
        islice(
            (own.time_s for own in records if own.time_s is not None and own.wrap_s == DAY_S), 16
        )
    )
    pairs = zip(times_s, [*times_s[1:], *times_s[:1]], strict=True)
    return next(
        (one for one, other in pairs if abs(one - other) < IN_STEP_S),
        times_s[0] if times_s else CAT001_WRAP_S / 2,
    )


def timed_records(
    paths: Sequence[Path], counts: Counter[str], midnight_s: float = 0.0
) -> Iterator[Timed]:
    return Feed(counts, midnight_s + first_time_s(paths)).records(blocks_of(paths, counts))


def _in_order(reports: Iterable[Report]) -> Iterator[Report]:
    """Those that step back a little. A longer leap, either way, first lets out all that is held."""
    held, numbers, newest_us = list[tuple[int, int, Report]](), count(), -math.inf
    for report in reports:
        has_leapt = abs(report.time_us - newest_us) > 1e6 * _ORDER_S
        newest_us = report.time_us if has_leapt else max(newest_us, report.time_us)
        while held and (
            has_leapt or held[0][0] < newest_us - 1e6 * _ORDER_S or len(held) > _MOST_HELD
        ):
            yield heapq.heappop(held)[2]
        heapq.heappush(held, (report.time_us, next(numbers), report))
    yield from (report for _, _, report in sorted(held))


def file_messages(
    paths: Sequence[Path], network: Network, warn: Callable[[str], object], midnight_s: float = 0.0
) -> Iterator[Message]:
    """A wrong file or config is refused at once. The account is given after the last message."""
    counts = Counter[str]()
    reports = Radars(network, counts, warn).reports(timed_records(paths, counts, midnight_s))

    def messages() -> Iterator[Message]:
        # They arrive by a clock that goes by each radar's own steps, since the radars' may be far apart.
        sent, leads_us, now_us = Counter[str](), dict[str, int](), None
        for report in _in_order(reports):
            name = report.sensor
            now_us = report.time_us if now_us is None else now_us
            if (
                name not in leads_us
                or abs(report.time_us - leads_us[name] - now_us) > 1e6 * IN_STEP_S
            ):
                leads_us[name] = report.time_us - now_us
            now_us = max(now_us, report.time_us - leads_us[name])
            report.seq, sent[name] = sent[name], sent[name] + 1
            yield now_us, frames_of(report)
        warn(f"{paths[0]}{' and the rest' * (len(paths) > 1)}: {account_of(counts)}")

    return messages()
