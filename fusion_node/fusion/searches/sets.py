"""Queue sets of detections for the batch solver, with all that each has measured."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.fusion.searches.search import EchoSet
from fusion_node.model.dwell import Dwell, as_stated
from fusion_node.model.estimates import Results
from fusion_node.model.links import Detection, Links
from fusion_node.solver.batch_engine import (
    BatchEngine,
    Row,
    angle_row,
    arrival_row,
    echo_row,
    height_row,
)
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION
from fusion_node.solver.with_angles import coarse_angles
from fusion_node.wire.messages import Estimate, MeasuredAngle

Picked = Mapping[int, Detection]  # by sensor, with any direction finders last
_DEGREES = 180 / math.pi
_NAMES = {AZIMUTH: "azimuth", ELEVATION: "elevation"}


# A sensor, an index into its report, a quantity, and the angle and its sigma in radians.
_Angle = tuple[int, int, int, float, float]


class _Queued(NamedTuple):
    """The angles of a set that waits."""

    echoes: EchoSet
    first_row: int
    angles: list[_Angle]


def has_position(detections: Sequence[Detection], fewest_paths: int) -> bool:
    """Whether they are enough for a fix: so many paths, or an azimuth with a path or another azimuth."""
    paths = sum(not math.isnan(each.path_m) for each in detections)
    azimuths = sum(not math.isnan(each.azimuth) for each in detections)
    return paths >= fewest_paths or (azimuths > 0 and paths + azimuths > 1)


def label_paths(network: Network, echoes: EchoSet, estimate: Estimate) -> None:
    """Say whose each path of an estimate is. The picks that are left over are bearings."""
    reports = echoes.dwell.reports
    for (i, index), echo in zip(echoes.picks.items(), estimate.measurements, strict=False):
        echo.sensor, echo.index, echo.time_us = network.ids[i], index, as_stated(reports[i]).time_us


class SetEngine:
    def __init__(self, links: Links, fewest: int, drops_outside: bool = False) -> None:
        """A fix keeps at least `fewest` measurements."""
        self._network = links.network
        self._engine = BatchEngine(
            links.network.world,
            reject_outliers=links.network.config.solver.reject_outliers,
            min_receivers=fewest,
            drops_outside=drops_outside,
        )
        self._knows_height = not math.isnan(links.network.known_height_m)
        self._queued: list[_Queued] = []

    def add(
        self,
        echoes: EchoSet,
        picked: Picked,
        start_m: Sequence[float] = NOWHERE,
        more: Sequence[Row] = (),
    ) -> None:
        """Queue a set, and any further rows. It gets its `emitter` now, and its `angles` when solved."""
        network, reports = self._network, echoes.dwell.reports
        rows, heights_m = list[Row](), list[float]()
        angles, angle_rows = list[_Angle](), list[Row]()
        for i, own in picked.items():
            report, site_m = reports[i], reports[i].position_m or network.positions_m[i]
            if network.legs_of[i] == 2:
                source = reports.get(network.transmitter_of[i])
                source_m = (source and source.position_m) or network.sources_m[i]
                rows.append(echo_row(site_m, source_m, own.path_m, own.sigma_m))
            elif not math.isnan(own.path_m):
                rows.append(arrival_row(site_m, own.path_m, own.sigma_m))
            if not math.isnan(own.azimuth):
                angles.append((i, own.index, AZIMUTH, own.azimuth, own.azimuth_sigma))
                angle_rows.append(angle_row(site_m, AZIMUTH, own.azimuth, own.azimuth_sigma))
            if report.elevations_deg and not math.isnan(own.elevation):
                angles.append((i, own.index, ELEVATION, own.elevation, own.elevation_sigma))
                angle_rows.append(angle_row(site_m, ELEVATION, own.elevation, own.elevation_sigma))
            if report.stated_heights_m and not math.isnan(own.height_m):
                heights_m.append(own.height_m)
            if own.emitter and report.emitters:
                echoes.emitter = echoes.emitter or report.emitters[own.index]
        first = len(rows)
        rows += angle_rows
        if heights_m and not self._knows_height:
            median_m = sorted(heights_m)[len(heights_m) // 2]
            rows.append(height_row(median_m, network.stated_height_sigma_m))
        first += self._engine.add([*rows, *more], start_m)
        if angles:
            self._queued.append(_Queued(echoes, first, angles))

    def beam_rows(self, dwell: Dwell, transmitter: int, own: Detection | None) -> list[Row]:
        """A transmitter's beam in the place of each angle that its echo lacks."""
        report = dwell.reports.get(transmitter)
        if report is None or (beam := self._network.beam_of(transmitter, report.beam)) is None:
            return []
        site_m = report.position_m or self._network.positions_m[transmitter]
        measured = (own.azimuth, own.elevation) if own else (math.nan, math.nan)
        rows = coarse_angles(self._network.world, beam, site_m)
        return [row for row, angle in zip(rows, measured, strict=True) if math.isnan(angle)]

    def solve_queued(self) -> Results:
        results, ids = Results(*self._engine.solve_queued()), self._network.ids
        queued, self._queued = self._queued, []
        if not queued:
            return results
        misfits = self._engine.angles[: queued[-1].first_row + len(queued[-1].angles)].tolist()
        for echoes, first, angles in queued:
            for n, (i, k, quantity, angle, sigma) in enumerate(angles, first):
                (residual, is_outlier), report = misfits[n], as_stated(echoes.dwell.reports[i])
                degrees = _DEGREES * angle, _DEGREES * residual, _DEGREES * sigma
                own = MeasuredAngle(
                    ids[i], k, _NAMES[quantity], *degrees, is_outlier > 0, report.time_us
                )
                echoes.angles += (own,)
        return results
