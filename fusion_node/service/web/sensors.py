"""What the page draws of the sensors, beyond their status."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fusion_node.config.network import Network
from fusion_node.fusion.intake import Intake

_MOST_BEARINGS = 64  # of one report


def roles_of(network: Network) -> dict[str, dict[str, object]]:
    """By id, for each sensor: what it is, how far it sees, and how long its turn takes."""
    roles = {}
    for i, sensor in enumerate(network.config.sensors):
        role = "transmitter" if network.transmitter_of[i] == i else "receiver"
        roles[sensor.id] = {
            "role": "finder"
            if i in network.finders
            else "radar"
            if i in network.plot_radars
            else role,
            "range_min_m": sensor.range_min_m,
            "range_max_m": sensor.range_max_m,
            "scan_period_s": network.scan_periods_s.get(i),
        }
    return roles


def bearings_of(intake: Intake) -> Iterator[tuple[float, str, list[float]]]:
    """Each direction finder's latest azimuths, less its offset, with the time at which they came."""
    for i in intake.network.finders:
        log, offset_deg = intake.sensors[i], intake.network.config.sensors[i].azimuth_offset_deg
        if (report := log.last_report) and report.azimuths_deg:
            shown = report.azimuths_deg[:_MOST_BEARINGS]
            yield log.last_heard, log.id, [(a - offset_deg) % 360 for a in shown if a is not None]


def centre_m(network: Network, statuses: Mapping[str, Any]) -> list[float]:
    """Where ranges count from. It goes along with sensors that move."""
    is_lone = len(network.config.all_transmitters) == 1
    moves_m = [
        np.subtract(statuses[name]["position_m"], place_m) if name in statuses else np.zeros(3)
        for name, place_m in zip(
            network.ids[: 1 if is_lone else None], network.positions_m, strict=False
        )
    ]
    return list((network.coverage_centre_m + np.mean(moves_m, axis=0)).tolist())
