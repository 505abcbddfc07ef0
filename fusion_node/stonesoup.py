"""A Stone Soup detection reader for a node's live stream. Needs the `stonesoup` extra."""

import heapq
import statistics
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
from stonesoup.base import Property
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.reader.base import DetectionReader
from stonesoup.types.detection import Detection

from fusion_node.client import DwellEstimates, Estimate, Keys, Subscriber
from fusion_node.config.schema import DEFAULT_OUTPUT

__all__ = ["FusionNodeReader"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A dwell this far ahead of the last, beyond the time that has passed, is not believed on its own.
_LEAP_S = 0.5


def detection_of(
    estimate: Estimate,
    stamp: datetime,
    use_posterior: bool = False,
    ndim_state: int = 6,
    mapping: tuple[int, int, int] = (0, 2, 4),
) -> Detection:
    position, covariance = estimate.position_m, estimate.covariance_m2
    if use_posterior:
        position, covariance = estimate.posterior_mean_m, estimate.posterior_covariance_m2
    model = LinearGaussian(ndim_state=ndim_state, mapping=mapping, noise_covar=np.array(covariance))
    metadata = {"flags": estimate.flags, "estimate": estimate}
    return Detection(position, timestamp=stamp, measurement_model=model, metadata=metadata)


class FusionNodeReader(DetectionReader):
    """Yields each dwell's detections in time order, each with its own covariance.

    A dwell that waited for a missing report leaves the node after newer ones. So each dwell is held
    for `reorder_s`, and one that is still no newer than the last yielded is dropped and counted in
    `late`. After `max_late` of those in a row, time has jumped back, which no tracker can follow:
    the reader raises RuntimeError. A dwell that leaps ahead waits for the next to bear it out, or is
    dropped and counted in `stray`. While the sky is empty there is an empty step each second.
    """

    endpoint: str = Property(default=DEFAULT_OUTPUT, doc="The node's output.")
    timeout_s: float | None = Property(default=None, doc="End after this long with no estimate.")
    reorder_s: float = Property(default=0.25, doc="Keep this above the node's join_timeout_s.")
    max_late: int = Property(default=100, doc="How many dwells in a row may be late.")
    use_posterior: bool = Property(default=False, doc="Give the posterior mean, not the fix.")
    ndim_state: int = Property(default=6, doc="The size of the tracker's state.")
    mapping: tuple[int, int, int] = Property(default=(0, 2, 4), doc="Where east, north and up are.")
    keys: Keys | None = Property(default=None, doc="For a node that uses CURVE.")
    plain: bool = Property(
        default=False,
        doc="Give naive UTC times and metadata of plain types, as feeders and writers need.",
    )

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.late = self.stray = 0
        self.subscriber = Subscriber(self.endpoint, keys=self.keys)

    @BufferedGenerator.generator_method
    def detections_gen(self) -> Iterator[tuple[datetime, set[Detection]]]:
        newest, late_in_a_row = None, 0
        for dwell in self._believed(self._reordered()):
            stamp = self._as_datetime(dwell.time_us)
            if stamp and (newest is None or stamp > newest):
                newest, late_in_a_row = stamp, 0
                yield stamp, {self._detection(estimate, stamp) for estimate in dwell.estimates}
                continue
            if not dwell.estimates:
                continue
            self.late, late_in_a_row = self.late + 1, late_in_a_row + 1
            if late_in_a_row > self.max_late:
                raise RuntimeError(f"time has jumped back from {newest}; restart the tracker")

    def _believed(self, dwells: Iterator[DwellEstimates]) -> Iterator[DwellEstimates]:
        newest_us, newest_at, leap = None, 0.0, None
        for dwell in dwells:
            if leap and dwell.time_us >= leap.time_us:
                newest_us, newest_at = leap.time_us, time.monotonic()
                yield leap
            elif leap:
                self.stray += bool(leap.estimates)
            leap, passed_s = None, time.monotonic() - newest_at
            if newest_us is not None and dwell.time_us - newest_us > 1e6 * (passed_s + _LEAP_S):
                leap = dwell
                continue
            if newest_us is None or dwell.time_us > newest_us:
                newest_us, newest_at = dwell.time_us, time.monotonic()
            yield dwell
        if leap:
            yield leap

    def _empty_dwells(self) -> Iterator[DwellEstimates | None]:
        """Ask after each wait. Where a whole status has passed with no estimate, it gives the
        network's time as of the status before, by when every estimate of that time has left."""
        seen, published, time_us = None, None, None
        while True:
            status, dwell = self.subscriber.status, None
            if status is not None and status is not seen:
                count = status["counters"]["estimates_published"]
                if count == published and time_us is not None:
                    dwell = DwellEstimates(time_us, [])
                sensors = status["sensors"].values()
                times = [
                    s["last_time_us"]
                    for s in sensors
                    if s["last_time_us"] is not None and s["last_report_age_s"] < 2
                ]
                seen = status
                published = count
                time_us = statistics.median_low(times) if times else None
            yield dwell

    def _reordered(self) -> Iterator[DwellEstimates]:
        held: list[tuple[int, float, int, DwellEstimates]] = []  # the earliest first
        heard_at, arrivals, empty_dwells = time.monotonic(), 0, self._empty_dwells()
        while held or self.timeout_s is None or time.monotonic() - heard_at < self.timeout_s:
            self.subscriber.timeout_s = max(held[0][1] - time.monotonic(), 0.001) if held else 0.1
            try:
                dwell = self.subscriber.receive_dwell()
                heard_at, arrivals = time.monotonic(), arrivals + 1
                heapq.heappush(held, (dwell.time_us, heard_at + self.reorder_s, arrivals, dwell))
            except TimeoutError:
                if (empty := next(empty_dwells)) and not held:
                    yield empty
            # The clock is read once: while the tracker works, earlier dwells may be arriving.
            now = time.monotonic()
            while held and held[0][1] <= now:
                first = heapq.heappop(held)[3]
                while held and held[0][0] == first.time_us:  # two radars' plots may share a time
                    more = heapq.heappop(held)[3].estimates
                    first = DwellEstimates(first.time_us, [*first.estimates, *more])
                yield first
                heard_at = time.monotonic()

    def _detection(self, estimate: Estimate, stamp: datetime) -> Detection:
        detection = detection_of(estimate, stamp, self.use_posterior, self.ndim_state, self.mapping)
        if self.plain:
            detection.metadata = msgspec.json.decode(msgspec.json.encode(detection.metadata))
        return detection

    def _as_datetime(self, time_us: int) -> datetime | None:
        try:
            stamp = _EPOCH + timedelta(microseconds=time_us)
        except OverflowError:
            return None
        return stamp.replace(tzinfo=None) if self.plain else stamp
