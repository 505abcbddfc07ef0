"""Take messages: decode each, keep its sensor's log, and hand it to the join or count it out."""

from collections.abc import Sequence

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.decode import Refusal, diagnose, fault_of_details, strict_decoders
from fusion_node.fusion.discards import Discards
from fusion_node.fusion.joins.network import NetworkJoin
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import DECODE_ERRORS, MAX_MESSAGE_BYTES, topic


class Intake:
    def __init__(self, network: Network, counters: Counters) -> None:
        self.sensors = [SensorLog(name, i, 1 << i) for i, name in enumerate(network.ids)]
        self.join = NetworkJoin(network, self.sensors, counters)
        self.last_refusals: dict[str, Refusal] = {}  # by reason, as examples for logs and status
        self.network, self._counters = network, counters
        self._decoders = strict_decoders(network)
        self._by_topic = {topic("delay", sensor.id): sensor for sensor in self.sensors}
        self._discards = Discards(self.join, self._by_topic, counters)
        self._by_id = {sensor.id: sensor for sensor in self.sensors}

    def take_all(self, messages: Sequence[Sequence[bytes]], now: float) -> None:
        """Decode a batch of messages and give each to the join, or count why it is refused. `now` is
        the node's own time."""
        decoders, add, by_topic, refused = self._decoders, self.join.add, self._by_topic, 0
        first_finder = self.network.finders.start
        for frames in messages:
            try:
                first_frame, payload = frames
                sensor = by_topic[first_frame]
                is_small = len(payload) <= MAX_MESSAGE_BYTES
                report = decoders[sensor.index](payload) if is_small else None
            except (KeyError, ValueError, *DECODE_ERRORS):
                report = None
            if (
                report is None
                or report.sensor != sensor.id
                or (report.sigma_s is not None and len(report.sigma_s) != len(report.delays_s))
                or (
                    (
                        report.rates_mps is not None
                        or report.emitters is not None
                        or report.stated_heights_m is not None
                        or report.azimuths_deg is not None
                        or report.elevations_deg is not None
                        or sensor.index >= first_finder
                    )
                    and fault_of_details(self.network, sensor.index, report)
                )
            ):
                refused += 1
                self._refuse(diagnose(self.network, frames))
                continue
            if (seq := report.seq) is not None:
                if seq == sensor.next_seq:
                    sensor.next_seq = seq + 1
                else:
                    sensor.note_unexpected_seq(seq, report.time_us)
            if reason := add(sensor, report, now):
                refused += 1
                self._refuse(Refusal(reason, f"time_us {report.time_us}", sensor.id))
            sensor.reports += 1
            sensor.last_report, sensor.last_heard = report, now
        self.join.settle()
        self._counters["reports_received"] += len(messages)
        self._counters["reports_accepted"] += len(messages) - refused

    def discard(self, packed: bytes, count: int, now: float) -> None:
        """Throw away a packed batch of so many reports, to catch up."""
        self._counters["reports_received"] += count
        count_loss(self._counters, "reports_rejected", "overload", count)
        self._discards.add(packed, now)

    def end_discarding(self, now: float) -> None:
        """Count the dwells that were lost with the discarded reports, and expect any `seq` next."""
        self._discards.shed(now)
        self.last_refusals["overload"] = Refusal("overload", "discarded unread")
        for sensor in self.sensors:
            sensor.next_seq = None  # the gap is the node's doing, not the link's

    def take_over(self, earlier: "Intake", now: float) -> int:
        """Take each sensor's counts, and all that waits to be joined, from the intake of the config
        before.

        Returns how much of that is lost, since its sensor is gone or the new join refuses it.
        """
        self.last_refusals, successors = earlier.last_refusals, dict[int, SensorLog]()
        for old in earlier.sensors:
            if sensor := self._by_id.get(old.id):
                successors[old.index] = sensor
                sensor.follow_on(old)
        lost = 0
        for i, report, k in earlier.join.release():
            if i in successors:
                lost += self.join.adopt(successors[i], report, k, now) is not None
                continue
            lost += 1
            self.join.abandon(report, k)
        self.join.settle()
        return lost

    def _refuse(self, refusal: Refusal) -> None:
        count_loss(self._counters, "reports_rejected", refusal.reason)
        if sensor := self._by_id.get(refusal.sensor or ""):
            sensor.rejected[refusal.reason] += 1
        self.last_refusals[refusal.reason] = refusal if sensor else refusal._replace(sensor=None)
