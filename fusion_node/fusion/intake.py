"""Take messages: decode each, keep its sensor's log, and hand it to the join or count it out."""

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.decode import Refusal, diagnose, strict_decoder
from fusion_node.fusion.joins.network import NetworkJoin
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import DECODE_ERRORS, MAX_MESSAGE_BYTES, topic


class Intake:
    def __init__(self, network: Network, counters: Counters) -> None:
        self.sensors = [SensorLog(name, i, 1 << i) for i, name in enumerate(network.ids)]
        self.join = NetworkJoin(network, self.sensors, counters)
        self.last_refusals: dict[str, Refusal] = {}  # by reason, as examples for logs and status
        self.network, self._counters = network, counters
        self._decode = strict_decoder(network).decode
        self._by_topic = {topic("delay", sensor.id): sensor for sensor in self.sensors}
        self.topics = list(self._by_topic)
        self._by_id = {sensor.id: sensor for sensor in self.sensors}

    def take(self, first_frame: bytes, payload: bytes, now: float) -> None:
        sensor = self._by_topic.get(first_frame)
        try:
            report = self._decode(payload) if len(payload) <= MAX_MESSAGE_BYTES else None
        except DECODE_ERRORS:
            report = None
        if (
            report is None
            or sensor is None
            or report.sensor != sensor.id
            or (report.sigma_s is not None and len(report.sigma_s) != len(report.delays_s))
            or (report.rates_mps is not None and report.unequal_rates())
        ):
            self.refuse(diagnose(self.network, first_frame, payload))
            return

        seq = report.seq
        if seq is not None:
            if seq == sensor.next_seq:
                sensor.next_seq = seq + 1
            else:
                sensor.note_unexpected_seq(seq, report.time_us)
        reason = self.join.add(sensor, report, now)
        sensor.reports += 1
        sensor.last_report, sensor.last_heard = report, now
        if reason is None:
            counters = self._counters
            counters["reports_received"] += 1
            counters["reports_accepted"] += 1
        else:
            self.refuse(Refusal(reason, f"time_us {report.time_us}", sensor.id))

    def note_discarded(self, by_topic: dict[bytes, int]) -> None:
        """Count reports that were thrown away unread, to catch up."""
        reports = sum(by_topic.values())
        self._counters["reports_received"] += reports
        count_loss(self._counters, "reports_rejected", "overload", reports)
        self.last_refusals["overload"] = Refusal("overload", "discarded unread")
        self.join.shed_open({s.index: by_topic.get(name, 0) for name, s in self._by_topic.items()})
        for sensor in self.sensors:
            sensor.next_seq = None  # the gap is the node's doing, not the link's

    def refuse(self, refusal: Refusal) -> None:
        self._counters["reports_received"] += 1
        count_loss(self._counters, "reports_rejected", refusal.reason)
        if sensor := self._by_id.get(refusal.sensor or ""):
            sensor.rejected[refusal.reason] += 1
        self.last_refusals[refusal.reason] = refusal if sensor else refusal._replace(sensor=None)
