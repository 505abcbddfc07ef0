"""How long the sensors have gone on reporting since the tracker last had a scan.

Empty reports, or reports that join into nothing, show that time passes as well as any others do.
"""

import statistics
from collections.abc import Sequence

from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Dwell, as_stated
from fusion_node.wire.messages import Report


def latest_time_s(report: Report) -> float:
    """Return the time of a report's last echo. An emitter's receiver may count its delays from long
    before that."""
    return 1e-6 * report.time_us + max(report.delays_s, default=0.0)


def idle_s(last_scanned: Dwell, sensors: Sequence[SensorLog]) -> float:
    """Return the seconds since a dwell, as the median of how far its sensors' own clocks have gone on.

    One clock alone may be wrong. So where fewer than two of them go on, the node's own clock decides.
    """
    elapsed_s = [
        latest_time_s(latest) - latest_time_s(as_stated(report))
        for i, report in last_scanned.reports.items()
        if (latest := sensors[i].last_report) and latest is not as_stated(report)
    ]
    if len(elapsed_s) > 1:
        return statistics.median_low(elapsed_s)
    return max(max(sensor.last_heard for sensor in sensors) - last_scanned.closed_at, 0.0)
