"""Values that a report may hold, and that no working sensor would send."""

import math
import statistics
from collections.abc import Iterator, Sequence

from fusion_node.config.network import MAX_PATH_M, Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import Report

# A sigma follows the echo's strength. This ratio to the config's stands for 60 dB.
_SIGMA_RATIO = 1e3
# Over the fastest target's speed. Sensors can move faster than their targets, but not by so much.
_SPEED_RATIO = 1e3
_NARROWEST_BEAM_DEG = 1e-3
_MOST_NAMED = 10


class AbsurdValues:
    """It looks at each sensor's latest report, and names a sensor once two such looks agree."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._looks: dict[int, tuple[Report, str | None, int]] = {}  # by sensor; with a count

    def problems(self, sensors: Sequence[SensorLog]) -> Iterator[Problem]:
        found = [(sensor.id, fault) for sensor in sensors if (fault := self._look(sensor))]
        for name, fault in found[:_MOST_NAMED]:
            yield Problem("absurd_values", f"The reports of {name} state {fault}.", name)

    def _look(self, sensor: SensorLog) -> str | None:
        seen, fault, count = self._looks.get(sensor.index, (None, None, 0))
        if (report := sensor.last_report) and report is not seen:
            if own := self._fault_of(sensor.index, report):
                fault, count = own, count + 1
            elif report.count:  # an empty report states too little to clear a sensor
                fault, count = None, 0
            self._looks[sensor.index] = report, fault, count
        return fault if count > 1 else None

    def _fault_of(self, i: int, report: Report) -> str | None:
        network = self._network
        azimuth_deg, elevation_deg = (
            math.degrees(own.sigma) if own else 0.0
            for own in (network.azimuths[i], network.elevations[i])
        )
        for key, stated, usual in (
            ("sigma_s", report.sigma_s, network.sigmas_s[i]),
            ("rate_sigma_mps", report.rate_sigma_mps, network.rate_sigmas_mps[i]),
            ("azimuth_sigma_deg", report.azimuth_sigma_deg, azimuth_deg),
            ("elevation_sigma_deg", report.elevation_sigma_deg, elevation_deg),
        ):
            if stated and usual and not 1 / _SIGMA_RATIO <= max(stated) / usual <= _SIGMA_RATIO**2:
                article = "an" if key.endswith("_deg") else "a"
                return f"{article} {key} of {max(stated):.2g}, where its config has {usual:.2g}"
        fastest_mps = _SPEED_RATIO * network.motion.speed_mps
        rates = [abs(rate) for rate in report.rates_mps or () if rate is not None]
        # Rates that share an unknown offset hold the error of a carrier, which may be any size.
        if rates and not network.shares_offset[i] and statistics.median(rates) > fastest_mps:
            return f"rates of {statistics.median(rates):.2g} m/s"
        if report.velocity_mps and math.hypot(*report.velocity_mps) > fastest_mps:
            return f"a velocity of {math.hypot(*report.velocity_mps):.2g} m/s"
        if report.position_m and math.dist(report.position_m, network.centre_m) > MAX_PATH_M:
            return f"a position {math.dist(report.position_m, network.centre_m):.2g} m away"
        if beam := report.beam:
            half_deg = min(beam.half_azimuth_deg, beam.half_elevation_deg)
            if half_deg < _NARROWEST_BEAM_DEG:
                return f"a beam with a half width of {half_deg:.2g}°"
            if (beam.range_max_m or math.inf) < network.sigmas_m[i]:
                return f"a beam that ends at {beam.range_max_m:.2g} m"
        heights_m = [abs(h) for h in report.stated_heights_m or () if h is not None]
        if heights_m and min(heights_m) > MAX_PATH_M:
            return f"heights of {min(heights_m):.2g} m"
        return None
