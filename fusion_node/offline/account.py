"""What became of each part of an input. The parts are a table's rows, or else the echoes."""

from collections import Counter

from fusion_node.model.dwell import Dwell
from fusion_node.wire.messages import Estimate, MeasuredAngle, Measurement

USED, UNREADABLE, EMPTY = "used", "unreadable", "empty"
REPEATED, ZERO = "repeated", "zero"
_WORDS = {
    USED: "used in an estimate",
    UNREADABLE: "could not be read",
    EMPTY: "had no delay",
    REPEATED: "dropped: repeats of an earlier row",
    ZERO: "had a delay of 0, which is taken as a miss",
    "outlier": "left out of an estimate as outliers",
    "unexplained": "fitted no target that was found, as clutter does",
    "bearing": "were bearings that met no other in a fix; only tracks use them",
    "superseded": "were followed by a newer report of their sensor within one frame; only tracks use them",
    "no_detection": "were of a dwell in which no target was detected",
    "too_few_receivers": "dropped: too few receivers heard the same signal",
    "no_support": "dropped: too few echoes fit one target in view",
    "outside_limits": "dropped: the position lies outside the limits of [targets] or of the beam",
    "bad_range": "dropped: the transmitter's delay is not positive",
    "bad_value": "dropped: a delay or a sigma is out of all scale",
    "degenerate": "dropped: the geometry gives no finite position",
    "too_costly": "dropped: too many at once to search",
    "overload": "dropped: too many waited at once",
    "over_quota": "dropped: too many of one sensor waited at once",
    "duplicate": "dropped: a repeat, or a reflection, of one that the sensor had already",
    "late": "dropped: their emission had closed",
    "unmatched": "dropped: no other receivers' arrivals fit them",
    "echo": "dropped: echoes of an earlier emission",
    "out_of_time": "dropped: their time is far from the other sensors'",
    "beacon": "were of beacons, which set the clocks",
    "unsynchronised": "dropped: their receiver's clock was not synchronised",
}


def words_for(fate: str) -> str:
    return _WORDS.get(fate, f"dropped as {fate}")


def detections_of(estimate: Estimate) -> list[Measurement | MeasuredAngle]:
    """One measurement of each detection that it has: the path, or else the azimuth."""
    timed = {echo.sensor for echo in estimate.measurements}
    bearings = [a for a in estimate.angles if a.sensor not in timed and a.quantity == "azimuth"]
    return [*estimate.measurements, *bearings]


def fates_of_echoes(dwell: Dwell, estimates: list[Estimate]) -> Counter[str]:
    fates, count = Counter(dwell.echoes_set_aside()), len(dwell.echoes())
    echoes = [echo for estimate in estimates for echo in detections_of(estimate)]
    fates[USED] = len({(echo.sensor, echo.index) for echo in echoes if not echo.outlier})
    fates["outlier"] = len({(echo.sensor, echo.index) for echo in echoes}) - fates[USED]
    rest = "unexplained" if estimates else dwell.failure or "degenerate"
    if not (estimates or any(report.delays_s for report in dwell.reports.values())):
        rest = "bearing"
    fates[rest] = count - fates[USED] - fates["outlier"]
    return fates


def lines_of(fates: Counter[str]) -> list[str]:
    width = len(f"{fates.total():,}")
    ordered = sorted((+fates).items(), key=lambda item: (item[0] != USED, -item[1]))
    return [f"  {count:>{width},} {words_for(fate)}" for fate, count in ordered]
