"""The status in Prometheus's format. Every label value comes from the config or from this code."""

import time
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from fusion_node.calibration.clocks.synchroniser import SHARED, STATES
from fusion_node.diagnosis.problems import MENDS
from fusion_node.fusion.counters import REASONS
from fusion_node.service.status import SENSOR_STATES, Health, Status
from fusion_node.wire.messages import ENTERED, LEFT

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PREFIX = "fusion_node_"

_SENSOR_COUNTERS = {
    "reports": "Valid reports from the sensor.",
    "rejected": "Reports of the sensor that were refused.",
    "restarts": "Times that the sensor's seq began again.",
    "dwells_missed": "Dwells of the transmitter that closed without the sensor.",
}
_SENSOR_GAUGES = {
    # Not a counter: it falls when a report that was overtaken turns up.
    "lost": ("lost_reports", "Reports lost on the way, going by seq."),
    "last_report_age_s": ("last_report_age_seconds", "Time since the sensor's last report."),
    "residual_mean_m": ("residual_mean_meters", "Mean of the sensor's recent residuals."),
    "residual_rms_m": ("residual_rms_meters", "Root mean square of the sensor's recent residuals."),
    "outlier_fraction": (
        "outlier_ratio",
        "Share of the sensor's recent delays that were outliers.",
    ),
}
_CLOCK_GAUGES = {
    "offset_s": ("offset_seconds", "How far the clock is ahead of the reference."),
    "rate_ppm": ("rate_ppm", "How much faster it runs than the reference, in parts per million."),
    "sigma_s": ("sigma_seconds", "The deviation of the clock's offset."),
}


class Metrics(Collector):
    def __init__(self, health: Health) -> None:
        self._health = health
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        status, is_ready = self._health.status, self._health.state_at(time.monotonic()) == "ready"
        yield GaugeMetricFamily(_PREFIX + "ready", "1 while solving.", is_ready)
        yield GaugeMetricFamily(
            _PREFIX + "dwells_waiting", "Dwells open or queued.", status["dwells_waiting"]
        )
        yield GaugeMetricFamily(_PREFIX + "tracks", "Live confirmed tracks.", status["tracks"] or 0)
        yield from _counters(status["counters"])
        yield from _sensors(status["sensors"])
        yield from _clocks(status["sensors"])
        yield from _zones(status["zones"])
        yield _problems(status)
        yield _latency(status["latency"])


def _counters(counters: dict[str, int]) -> Iterator[Metric]:
    for name, value in counters.items():
        words = name.replace("_", " ").capitalize()
        if name in REASONS:
            family = CounterMetricFamily(_PREFIX + name, f"{words}, by reason.", labels=["reason"])
            for reason in REASONS[name]:
                family.add_metric([reason], counters[f"{name}_{reason}"])
            yield family
        elif not name.startswith(tuple(REASONS)):
            yield CounterMetricFamily(_PREFIX + name, f"{words}.", value)


def _sensors(sensors: dict[str, Status]) -> Iterator[Metric]:
    for key, text in _SENSOR_COUNTERS.items():
        counter = CounterMetricFamily(f"{_PREFIX}sensor_{key}", text, labels=["sensor"])
        for name, sensor in sensors.items():
            counter.add_metric([name], sensor[key])
        yield counter
    for key, (metric, text) in _SENSOR_GAUGES.items():
        gauge = GaugeMetricFamily(f"{_PREFIX}sensor_{metric}", text, labels=["sensor"])
        for name, sensor in sensors.items():
            if sensor[key] is not None:
                gauge.add_metric([name], sensor[key])
        yield gauge
    states = GaugeMetricFamily(
        _PREFIX + "sensor_state", "1 for the sensor's state.", labels=["sensor", "state"]
    )
    for name, sensor in sensors.items():
        for state in SENSOR_STATES:
            states.add_metric([name, state], sensor["state"] == state)
    yield states


def _clocks(sensors: dict[str, Status]) -> Iterator[Metric]:
    clocks = {name: sensor["clock"] for name, sensor in sensors.items()}
    if all(clock["state"] == SHARED for clock in clocks.values()):
        return
    states = GaugeMetricFamily(
        _PREFIX + "clock_state", "1 for the clock's state.", labels=["sensor", "state"]
    )
    steps = CounterMetricFamily(
        _PREFIX + "clock_steps", "Times that the clock stepped.", labels=["sensor"]
    )
    for name, clock in clocks.items():
        steps.add_metric([name], clock["steps"])
        for state in STATES:
            states.add_metric([name, state], clock["state"] == state)
    yield from (states, steps)
    for key, (metric, text) in _CLOCK_GAUGES.items():
        gauge = GaugeMetricFamily(f"{_PREFIX}clock_{metric}", text, labels=["sensor"])
        for name, clock in clocks.items():
            if clock[key] is not None:
                gauge.add_metric([name], clock[key])
        yield gauge


def _zones(zones: dict[str, Status]) -> Iterator[Metric]:
    inside = GaugeMetricFamily(
        _PREFIX + "zone_tracks", "Tracks in the alert zone.", labels=["zone"]
    )
    events = CounterMetricFamily(
        _PREFIX + "zone_events", "Crossings of its edge.", labels=["zone", "kind"]
    )
    for name, zone in zones.items():
        inside.add_metric([name], zone["tracks"])
        for kind in (ENTERED, LEFT):
            events.add_metric([name, kind], zone[kind])
    yield from (inside, events) if zones else ()


def _problems(status: Status) -> Metric:
    family = GaugeMetricFamily(_PREFIX + "problems", "Current problems.", labels=["code"])
    for code in MENDS:
        family.add_metric([code], sum(problem["code"] == code for problem in status["problems"]))
    return family


def _latency(latency: Status) -> Metric:
    bounds = [*map(str, latency["bounds_s"]), "+Inf"]
    return HistogramMetricFamily(
        _PREFIX + "latency_seconds",
        "Time from a dwell's closing to each of its estimates.",
        buckets=list(zip(bounds, accumulate(latency["counts"]), strict=True)),
        sum_value=latency["sum_s"],
    )
