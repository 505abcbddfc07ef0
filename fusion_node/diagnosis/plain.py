"""What the checks need to solve a dwell again, with nothing that the node has learnt."""

from typing import TypeVar

from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Solver
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell
from fusion_node.wire.messages import Report

AnyReport = TypeVar("AnyReport", bound=Report)
_ANGLES = dict.fromkeys(
    ("azimuths_deg", "elevations_deg", "azimuth_sigma_deg", "elevation_sigma_deg")
)


def plain_pipeline(network: Network, needs_transmitter: bool) -> Pipeline:
    solver = Solver(
        require_transmitter=needs_transmitter, correct_biases=False, geometry_cache_entries=256
    )
    return Pipeline(Network(replace(network.config, solver=solver, tracking=None)), new_counters())


def has_angles(report: Report) -> bool:
    return bool(report.azimuths_deg or report.elevations_deg)


def delays_alone(report: AnyReport) -> AnyReport:
    """With no angles, and nothing that it says of the targets."""
    if not (has_angles(report) or report.emitters or report.stated_heights_m):
        return report
    return replace(report, emitters=None, stated_heights_m=None, **_ANGLES)


def without_angles(dwell: Dwell, exchanges: dict[int, int] | None = None) -> Dwell:
    """An unsolved copy, in which some sensors' reports may be given to others."""
    copy = dwell.renumbered(exchanges or {})
    copy.reports = {
        i: replace(report, **_ANGLES) if has_angles(report) else report
        for i, report in copy.reports.items()
        if report.delays_s or not report.count
    }
    copy.drop_absent_picks()
    return copy
