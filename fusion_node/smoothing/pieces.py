"""What has been noted of one track, until it is smoothed."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fusion_node.wire.messages import Track

PUBLISHED = np.dtype(
    [
        ("time", float),
        ("probability", float),
        ("mean", float, 6),
        ("covariance", float, (6, 6)),
        (
            "lasting",
            float,
            (3, 3),
        ),  # the part of the position's covariance that no smoothing removes
    ]
)
Chunks = list[NDArray[np.void]]


def joined(chunks: Chunks) -> NDArray[np.void]:
    """NumPy would compare the records' many fields for each chunk, so they are joined as bytes."""
    if len(chunks) > 1:
        chunks[:] = [np.frombuffer(bytearray().join(own.data for own in chunks), chunks[0].dtype)]
    return chunks[0]


@dataclass(eq=False)
class Piece:
    """Its times are in seconds, from a zero that all pieces share."""

    updates: Chunks = field(default_factory=list)
    echoes: Chunks = field(default_factory=list)
    published: Chunks = field(default_factory=list)
    latest: Track | None = None  # None while it is tentative
    number: int = 0
    has_ended: bool = False

    @property
    def first_s(self) -> float:
        return float(self.updates[0]["time"][0])

    @property
    def last_s(self) -> float:
        return float(self.updates[-1]["time"][-1])

    def follow_on(self, earlier: Self) -> None:
        """Take another's past as its own."""
        self.updates[:0], self.echoes[:0] = earlier.updates, earlier.echoes
        self.published[:0] = earlier.published
        self.number = earlier.number or self.number

    def between(self, from_s: float, to_s: float) -> tuple[NDArray[np.void], NDArray[np.void]]:
        """Its updates in that time, and their echoes."""
        updates = joined(self.updates)
        is_within = (updates["time"] >= from_s) & (updates["time"] <= to_s)
        return updates[is_within], joined(self.echoes)[np.repeat(is_within, updates["count"])]
