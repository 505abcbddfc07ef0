"""Write traffic with angles, names, heights or moving sensors as a long table with truth."""

import csv
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.offline.tables.columns import BEACON_COLUMNS, TRUTH_COLUMNS
from fusion_node.wire.messages import Report
from sim.doppler import CLUTTER
from sim.traffic import SimulatedDwell

Row = dict[str, object]

# By column: the list of a report that fills it.
_LISTS = {
    "delay_s": "delays_s",
    "sigma_s": "sigma_s",
    "azimuth_deg": "azimuths_deg",
    "elevation_deg": "elevations_deg",
    "azimuth_sigma_deg": "azimuth_sigma_deg",
    "elevation_sigma_deg": "elevation_sigma_deg",
    "rate_mps": "rates_mps",
    "rate_sigma_mps": "rate_sigma_mps",
    "signal": "signals",
    "emitter": "emitters",
    "stated_height_m": "stated_heights_m",
}
_BEAM_COLUMNS = ("beam_azimuth_deg", "beam_elevation_deg")
_SENSOR_COLUMNS = ("sensor_x_m", "sensor_y_m", "sensor_z_m")
_COLUMNS = (
    *("time_us", "sensor", "range_m", *_LISTS),
    *(*_BEAM_COLUMNS, *_SENSOR_COLUMNS, *BEACON_COLUMNS, *TRUTH_COLUMNS),
)


def write_detail_table(
    path: Path, network: Network, dwells: Callable[[], Iterable[SimulatedDwell]]
) -> None:
    """It goes through the dwells twice, since it has only the columns that some row fills."""
    filled = {"time_us", "sensor"}
    for row in _rows(network, dwells()):
        filled.update(row)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [name for name in _COLUMNS if name in filled])
        writer.writeheader()
        writer.writerows(_rows(network, dwells()))


def _rows(network: Network, dwells: Iterable[SimulatedDwell]) -> Iterator[Row]:
    for dwell in dwells:
        pairs = zip(dwell.reports, dwell.sources, strict=True)
        for report, sources in sorted(pairs, key=lambda pair: pair[0].time_us * dwell.is_staggered):
            shared: Row = {"time_us": report.time_us, "sensor": report.sensor}
            shared |= zip(_SENSOR_COLUMNS, report.position_m or (), strict=False)
            if beam := report.beam or (None if dwell.is_staggered else dwell.reports[0].beam):
                shared |= zip(_BEAM_COLUMNS, (beam.azimuth_deg, beam.elevation_deg), strict=True)
            if not sources:
                yield shared  # the sensor looked, and heard nothing
            for k, source in enumerate(sources):
                truth = [] if source == CLUTTER else dwell.truth_m(source, report.time_us).tolist()
                row = shared | _detection(network, report, k)
                yield row | dict(zip(TRUTH_COLUMNS, truth, strict=False))


def _detection(network: Network, report: Report, k: int) -> Row:
    lists = {column: getattr(report, name, None) for column, name in _LISTS.items()}
    row = {column: own[k] for column, own in lists.items() if own and own[k] is not None}
    if report.delays_s and not network.config.receivers:  # each sensor hears its own echo
        row["range_m"] = row.pop("delay_s") * network.speed_mps / 2
    if places := getattr(report, "beacon_positions_m", None):
        row |= zip(BEACON_COLUMNS, places[k] or (), strict=False)
    return row
