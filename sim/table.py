"""Write simulated dwells as a table with truth."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.offline.tables.columns import BEACON_COLUMNS, POINTING_COLUMNS, TRUTH_COLUMNS
from fusion_node.wire.messages import Arrivals
from sim.doppler import CLUTTER
from sim.traffic import SimulatedDwell

Row = list[object]
_RATES = ("rate_mps", "rate_sigma_mps")


def fits_wide_form(dwell: SimulatedDwell) -> bool:
    """Whether all its echoes are of one target, and have no rates."""
    sources = {source for report in dwell.sources for source in report}
    return len(sources) <= 1 and CLUTTER not in sources and dwell.velocities_mps is None


def write_table(
    path: Path,
    network: Network,
    dwells: Iterable[SimulatedDwell],
    is_long: bool,
    has_rates: bool = False,
) -> None:
    pointing = POINTING_COLUMNS if any(network.beams) else ()
    own = ["sensor", "delay_s", "sigma_s"] if is_long else [f"{name}_s" for name in network.ids]
    own += ["signal", "emitter", "stated_height_m"] if network.is_tdoa else []
    first = next(dwells := iter(dwells))
    has_places = getattr(first.reports[0], "beacon_positions_m", None) is not None
    beacon = BEACON_COLUMNS if has_places else ()
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["time_us", *own, *pointing, *TRUTH_COLUMNS, *(_RATES if has_rates else ()), *beacon]
        )
        for dwell in chain([first], dwells):
            angles = [getattr(dwell.reports[0].beam, name, "") for name in pointing]
            writer.writerows((_long_rows if is_long else _wide_rows)(dwell, angles))


def _long_rows(dwell: SimulatedDwell, angles: Row) -> Iterator[Row]:
    # A row with no delay keeps a dwell, or a passive pair's report, that heard nothing.
    if not (any(dwell.sources) or dwell.is_staggered or isinstance(dwell.reports[0], Arrivals)):
        yield [dwell.time_us, dwell.reports[0].sensor, "", "", *angles, "", "", ""]
    pairs = list(zip(dwell.reports, dwell.sources, strict=True))
    for report, sources in sorted(pairs, key=lambda pair: pair[0].time_us * dwell.is_staggered):
        if dwell.is_staggered and not sources:
            yield [report.time_us, report.sensor, *[""] * 7]
        for k, source in enumerate(sources):
            truth = (
                [""] * 3 if source == CLUTTER else dwell.truth_m(source, report.time_us).tolist()
            )
            sigma = report.sigma_s[k] if report.sigma_s else ""
            lists = (
                (report.signals, report.emitters, report.stated_heights_m)
                if isinstance(report, Arrivals)
                else ()
            )
            places = report.beacon_positions_m if isinstance(report, Arrivals) else None
            said = [own[k] if own else None for own in lists]
            rates = [own[k] if own else None for own in (report.rates_mps, report.rate_sigma_mps)]
            yield [
                report.time_us,
                report.sensor,
                report.delays_s[k],
                sigma,
                *said,
                *angles,
                *truth,
                *(rates if report.rates_mps else ()),
                *((places[k] or [""] * 3) if places else ()),
            ]


def _wide_rows(dwell: SimulatedDwell, angles: Row) -> Iterator[Row]:
    """A row for each target that the transmitter hears, with that target's echoes alone."""
    for k, target in enumerate(sorted(set(dwell.sources[0]) - {CLUTTER})):
        delays = [
            report.delays_s[sources.index(target)] if target in sources else ""
            for report, sources in zip(dwell.reports, dwell.sources, strict=True)
        ]
        # A row is a dwell, so each needs a time of its own.
        yield [dwell.time_us + k, *delays, *angles, *dwell.targets_m[target].tolist()]
