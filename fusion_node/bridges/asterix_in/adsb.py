"""Where the ADS-B reports of a capture, in CAT021, put each aircraft. It needs libasterix."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from asterix import generated
from asterix.base import Bits

from fusion_node.bridges.asterix_in.framing import Block
from fusion_node.bridges.asterix_in.records import DAY_S
from fusion_node.config.geodesy import LocalFrame
from fusion_node.config.schema import Site
from fusion_node.errors import InputError, printable

_FOOT_M = 0.3048
# Between two reports this far apart, a turn of 3° a second at 250 m/s leaves the chord by 40 m.
_LONGEST_GAP_S = 5.0


def _category(edition: str) -> Any:
    editions = {
        name[8:].replace("_", "."): name for name in dir(generated) if name.startswith("Cat_021_")
    }
    if edition not in editions:
        raise InputError(
            f"--cat021 {printable(edition, 20)} is no edition; give one of {', '.join(editions)}"
        )
    return getattr(generated, editions[edition])


def _first_item(record: Any, *names: str) -> Any:
    return next((own.variation for name in names if (own := record.items_regular.get(name))), None)


class Positions:
    def __init__(
        self,
        blocks: Iterable[Block],
        edition: str,
        frame: LocalFrame,
        first_s: float,
        counts: Counter[str],
    ) -> None:
        """Times are carried on from `first_s`. It counts "positions", and blocks that are "unread"."""
        uap, rows, time_s = (
            _category(edition).cv_uap,
            defaultdict[str, list[tuple[float, ...]]](list),
            first_s,
        )
        for block in (block for block in blocks if block.category == 21):
            if isinstance(records := uap.parse(Bits.from_bytes(block.data[3:])), ValueError):
                counts["unread"] += 1
                continue
            for record in records:
                wanted = ("080",), ("071", "073", "030"), ("131", "130"), ("140",)
                address, time, place, height = items = [
                    _first_item(record, *names) for names in wanted
                ]
                if any(item is None for item in items):
                    continue
                latitude, longitude = (
                    place.get_item(name).variation.content.as_quantity() for name in ("LAT", "LON")
                )
                if abs(latitude) <= 90 and abs(longitude) <= 180:
                    time_s += math.remainder(time.content.as_quantity() - time_s, DAY_S)
                    site = Site(latitude, longitude, _FOOT_M * height.content.as_quantity())
                    rows[f"{address.as_uint():06x}"].append((time_s, *frame.local(site)))
                    counts["positions"] += 1
        self._paths = {address: np.array(sorted(own)) for address, own in rows.items()}

    def at(self, address: str | None, time_s: float) -> list[float] | None:
        """None unless it has reported shortly before and after."""
        if (path := self._paths.get(address or "")) is None:
            return None
        k = int(np.searchsorted(path[:, 0], time_s))
        if not (0 < k < len(path) and path[k, 0] - path[k - 1, 0] <= _LONGEST_GAP_S):
            return None
        before, after = path[k - 1 : k + 1]
        return list(
            (before + (after - before) * (time_s - before[0]) / (after[0] - before[0]))[1:].tolist()
        )
