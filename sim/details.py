"""What any sensor's detections have beside their delays: angles, names and stated heights."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.config.view import Mask
from fusion_node.solver.model.beam import Beam
from fusion_node.wire.messages import Report
from sim.angles import angles_deg
from sim.doppler import CLUTTER
from sim.noise import Floats
from sim.scenario import Detection, Scenario, SensorTruth

_LISTS = (
    *("delays_s", "sigma_s", "rates_mps", "rate_sigma_mps"),
    *("signals", "emitters", "stated_heights_m", "beacon_positions_m"),
)
_STEEPEST_FALSE_DEG = 30.0


def has_details(scenario: Scenario, network: Network) -> bool:
    """Whether any sensor has angles, names, heights or a cover of its own."""
    options: list[Detection | SensorTruth] = [scenario.detection, *scenario.sensors]
    return (
        network.has_angles
        or network.kind.name == "mixed"
        or any(each.named or each.states_height for each in options)
        or any(each.range_min_m or each.range_max_m for each in network.config.sensors)
    )


class Details:
    """One sensor's. `noise` multiplies the config's deviations."""

    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        sensor: int,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        self._scenario, self._network, self._noise, self._rng = scenario, network, noise, rng
        self._config, self._truth = (
            network.config.sensors[sensor],
            scenario.truth_of(network.ids[sensor]),
        )
        own, usual = self._truth, scenario.detection
        self._is_named = usual.named if own.named is None else own.named
        self._states_height = (
            usual.states_height if own.states_height is None else own.states_height
        )

    def covers(self, site_m: Floats, points_m: Floats) -> Mask:
        ranges_m = np.linalg.norm(points_m - site_m, axis=1)
        farthest_m = self._config.range_max_m or np.inf
        return np.asarray((self._config.range_min_m <= ranges_m) & (ranges_m <= farthest_m))

    def keep_covered(
        self, report: Report, sources: list[int], site_m: Floats, points_m: Floats
    ) -> Mask:
        """Take the echoes of targets beyond the cover out of a report and out of its sources."""
        kept: Mask = self.covers(site_m, points_m) | (np.array(sources, dtype=int) == CLUTTER)
        for name in () if kept.all() else _LISTS:
            if own := getattr(report, name, None):
                setattr(report, name, list(compress(own, kept)))
        sources[:] = compress(sources, kept)
        return kept

    def add(
        self,
        report: Report,
        sources: Sequence[int],
        site_m: Floats,
        points_m: Floats,
        beam: Beam | None = None,
        are_false_placed: bool = False,
    ) -> None:
        """`points_m` has a row for each detection. A false one's counts only if `are_false_placed`."""
        if not sources:
            return
        is_drawn = (np.array(sources) == CLUTTER) & (not are_false_placed)
        if self._config.azimuth_sigma_deg or self._config.elevation_sigma_deg:
            true = angles_deg(self._network, site_m, points_m)
            self._add_angles(report, *np.where(is_drawn, self._false(len(sources), beam), true))
        for n, name in enumerate(report.emitters or ()):
            if name and sources[n] == CLUTTER:  # a beacon or a reflection, whose place is not known
                for angles in filter(None, (report.azimuths_deg, report.elevations_deg)):
                    angles[n] = None
        if self._is_named:
            names = zip(sources, report.emitters or [None] * len(sources), strict=True)
            report.emitters = [
                old if k == CLUTTER else self._scenario.name_of(k) for k, old in names
            ]
        if self._states_height:
            heights_m = self._rng.normal(
                heights_and_ups(self._network.world, points_m)[0],
                self._noise * self._network.stated_height_sigma_m,
            )
            pairs = zip(sources, heights_m.tolist(), strict=True)
            report.stated_heights_m = [None if k == CLUTTER else height for k, height in pairs]

    def _false(self, count: int, beam: Beam | None) -> Floats:
        """(2, count): azimuths and elevations, uniform over the beam, or else all round and low."""
        middle, half = (180.0, _STEEPEST_FALSE_DEG / 2), (180.0, _STEEPEST_FALSE_DEG / 2)
        if beam:
            middle = beam.azimuth_deg, beam.elevation_deg
            half = beam.half_azimuth_deg, beam.half_elevation_deg
        return np.transpose(np.add(middle, self._rng.uniform(-1, 1, (count, 2)) * half))

    def _add_angles(self, report: Report, azimuths: Floats, elevations: Floats) -> None:
        config, truth, count = self._config, self._truth, len(azimuths)
        is_stated = 0 < self._noise != 1  # with no noise, the config's deviations hold
        if config.azimuth_sigma_deg:
            sigma = self._noise * config.azimuth_sigma_deg
            shift = config.azimuth_offset_deg + truth.azimuth_bias_deg
            report.azimuths_deg = (self._rng.normal(azimuths + shift, sigma) % 360).tolist()
            report.azimuth_sigma_deg = [min(sigma, 90.0)] * count if is_stated else None
        if config.elevation_sigma_deg:
            sigma = self._noise * config.elevation_sigma_deg
            shift = config.elevation_offset_deg + truth.elevation_bias_deg
            noisy = self._rng.normal(elevations + shift, sigma)
            report.elevations_deg = np.clip(noisy, -90, 90).tolist()
            report.elevation_sigma_deg = [min(sigma, 90.0)] * count if is_stated else None
