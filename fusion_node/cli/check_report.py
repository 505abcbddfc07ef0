"""What `fusion-node check` prints of a network's accuracy. Importing it loads the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from rich.console import Console
from rich.table import Table

from fusion_node.cli.common import note
from fusion_node.config.network import Network
from fusion_node.errors import printable
from fusion_node.offline.angle_bounds import angle_bounds_at
from fusion_node.offline.coverage import bounds_at, median
from fusion_node.offline.geometry import floor_advice
from fusion_node.offline.resolution import (
    Accuracy,
    AngleAccuracy,
    EmitterAccuracy,
    LinkAccuracy,
    RadarAccuracy,
    Resolution,
    SimulatedAccuracy,
    accuracy_of,
    errors_by_azimuth,
    receivers_reach_m,
    resolution_at,
    targets_at,
    trials_for,
    typical_ranges_m,
)
from fusion_node.warmup import warm_up

_COLUMNS = (
    *("range\nm", "range\nerror m", "azimuth\nerror °", "height\nerror m", "fix\nerror m"),
    *("posterior\nerror m", "beam alone\nerror m", "receivers\ngain"),
)
_LINK_COLUMNS = (
    "range\nm",
    "links",
    "share\nseen",
    "level\nerror m",
    "height\nerror m",
    "velocity\nerror m/s",
)
_ANGLE_COLUMNS = ("range\nm", "share\nseen", "share\nplaced", "sensors", *_LINK_COLUMNS[3:5])
# Below this, the posterior mean is hardly better than the beam's centre.
_WORTHWHILE_GAIN = 1.1
_AZIMUTH_STEP_DEG = 30


class CheckReport(ABC):
    """Each method that prints adds what it finds wrong to `warnings`."""

    def __init__(
        self, network: Network, asked_ranges_m: list[float] | None, warnings: list[str]
    ) -> None:
        self._network, self._asked_ranges_m, self._warnings = network, asked_ranges_m, warnings

    @cached_property
    def ranges_m(self) -> list[float]:
        return self._asked_ranges_m or typical_ranges_m(self._network)

    def summary(self) -> str:
        config = self._network.config
        counts = {
            "transmitters": len(config.transmitters),
            "illuminators": len(config.illuminators),
        }
        return f"{_size(self._network)} {self._network.kind.summary.format_map(counts)}."

    def show_groups(self) -> None:
        """In a mixed network, a receiver that lacks a key is silently of another sort."""
        network = self._network
        groups = {
            f"hear {network.ids[k]}": [
                i for i, own in enumerate(network.transmitter_of) if own == k != i
            ]
            for k in range(len(network.beams))
        }
        groups |= {
            "are passive pairs": network.pairs,
            "time the targets' emissions": network.listeners,
        }
        for job, sensors in (
            groups.items()
            if network.kind.default_source == "emitter" and network.is_scattered
            else ()
        ):
            if sensors:
                print(
                    f"These receivers {job}: {printable(', '.join(network.ids[i] for i in sensors))}."
                )

    def show(self) -> None:
        if len(self._network.ids) >= 3 - self._network.world.is_level:
            self.show_ranges()
            _show_azimuths(accuracy_of(self._network), self.ranges_m, self._azimuth_remark())
        else:
            print(
                "Each radar alone places a target to within its beam, which only its tracks show."
            )

    @abstractmethod
    def show_ranges(self) -> None:
        """Print the errors to expect at each range."""

    def _azimuth_remark(self) -> str:
        return ", with the beam turned there" if self._network.beam else ""

    def _simulate(self, accuracy: SimulatedAccuracy) -> list[Resolution]:
        warm_up(note, self._network.with_tracking(False))
        results = [resolution_at(accuracy, range_m) for range_m in self.ranges_m]
        print("Expected RMS errors with the config's sigma_s, for targets anywhere in view:")
        share = np.fmax.reduce([result.ambiguous for result in results])
        if share > 0.1 and not self._warnings:
            self._warnings.append(
                f"Up to {share:.0%} of fixes are ambiguous: a mirror image fits almost as well. "
                + floor_advice(self._network)
            )
        return results


class RadarReport(CheckReport):
    def summary(self) -> str:
        network, view = self._network, "no beam"
        if beam := network.beam:
            view = (
                f"beam at azimuth {beam.azimuth_deg:g}° ± {beam.half_azimuth_deg:g}°, "
                f"elevation {beam.elevation_deg:g}° ± {beam.half_elevation_deg:g}°"
            )
        return f"{_size(network)} of the transmitter; {view}; {network.config.solver.estimator}."

    def show_ranges(self) -> None:
        results = self._simulate(RadarAccuracy(self._network))
        gains = [result.beam_error_m / result.posterior_error_m for result in results]
        _show(
            _COLUMNS,
            ([*map(_rounded, r[:7]), _times(gain)] for r, gain in zip(results, gains, strict=True)),
        )
        print("The gain is the error of the beam alone over that of the posterior mean.\n")
        if np.median([gain for gain in gains if gain > 0] or [math.inf]) < _WORTHWHILE_GAIN:
            self._warnings.append(
                "At this noise the receivers add almost nothing to the beam. "
                "Lower sigma_s or longer baselines would."
            )


class EmitterReport(CheckReport):
    def show_ranges(self) -> None:
        results = self._simulate(EmitterAccuracy(self._network))
        _show(_COLUMNS[:6], (list(map(_rounded, result[:6])) for result in results))
        print(
            "Ranges count from the middle of the receivers. No height is stated, and all in range hear.\n"
        )


class LinkReport(CheckReport):
    def show(self) -> None:
        for radar in self._network.radars:
            own = RadarReport(radar.network, self._asked_ranges_m, self._warnings)
            print(own.summary())
            own.show_ranges()
        super().show()

    def show_ranges(self) -> None:
        _show_links(self._network, self.ranges_m, self._warnings)

    def _azimuth_remark(self) -> str:
        return ", in brackets where only three links see"


class AngleReport(CheckReport):
    def summary(self) -> str:
        network = self._network
        counts = {
            "plot radar": len(network.plot_radars),
            "transmitter": len(network.config.all_transmitters) - len(network.plot_radars),
            "receiver": len(network.config.receivers),
            "direction finder": len(network.finders),
        }
        sensors = ", ".join(f"{n} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)
        azimuths, elevations = (
            sum(map(bool, own)) for own in (network.azimuths, network.elevations)
        )
        return (
            f"Node {network.config.node.id}: {sensors}; "
            f"azimuths at {azimuths}, and elevations at {elevations or 'none'}."
        )

    def show(self) -> None:
        self.show_ranges()
        remark = f", on the level{self._azimuth_remark()}"
        _show_azimuths(AngleAccuracy(self._network), self.ranges_m, remark)

    def show_ranges(self) -> None:
        network, rows = self._network, []
        for range_m in self.ranges_m:
            rng = np.random.default_rng(0)
            targets = targets_at(network, network.beam, range_m, trials_for(network), rng)
            if not len(targets):
                rows.append([_rounded(range_m), *"-" * (len(_ANGLE_COLUMNS) - 1)])
                continue
            level_m, height_m, sensors = angle_bounds_at(network, targets)
            is_placed = np.isfinite(level_m)
            shares = (f"{own.mean():.0%}" for own in (sensors > 0, is_placed))
            figures = (median(own[is_placed].astype(float)) for own in (sensors, level_m, height_m))
            cells = [_rounded(range_m), *shares, *map(_rounded, figures)]
            rows.append([*cells[:-1], "known"] if network.world.is_level else cells)
        print(
            "The share of targets that some sensor sees, and of those that get a position. Then for\n"
            "these, the typical number of sensors, and error of the best possible fix from one look of each:"
        )
        _show(_ANGLE_COLUMNS, rows)
        centre = (
            "transmitter" if len(network.beams) == 1 else f"middle of the {network.kind.centre}"
        )
        print(
            f"Ranges count from the {centre}. A sensor sees what is within its cover and above its\n"
            "horizon. A height that nothing measures is known only by the limits of [targets].\n"
        )


REPORTS: dict[type[Accuracy], type[CheckReport]] = {
    RadarAccuracy: RadarReport,
    EmitterAccuracy: EmitterReport,
    LinkAccuracy: LinkReport,
    AngleAccuracy: AngleReport,
}


def _size(network: Network) -> str:
    config, reach_m = network.config, receivers_reach_m(network)
    return f"Node {config.node.id}: {len(config.receivers)} receivers within {_rounded(reach_m)} m"


def _show_links(network: Network, ranges_m: list[float], warnings: list[str]) -> None:
    pairs, rows = len(network.ids), []
    for range_m in ranges_m:
        targets = targets_at(network, None, range_m, trials_for(network), np.random.default_rng(0))
        for k, count in enumerate(
            sorted({min(3, pairs), min(4, pairs), pairs}) if len(targets) else ()
        ):
            bounds = bounds_at(network, targets, count, count)
            seen = np.isfinite(bounds.level_m)
            figures = (_rounded(median(part[seen])) for part in bounds)
            rows.append(
                ["" if k else _rounded(range_m), str(count), f"{seen.mean():.0%}", *figures]
            )
    print(
        "Each row takes a number of links. It gives the share of targets that at least that many links\n"
        "see, and the typical error of the best possible fix from one report of each:"
    )
    _show(_LINK_COLUMNS, rows)
    middle = network.kind.centre
    print(
        f"Ranges count from the middle of the {middle}. A link sees what is within targets.range_max_m,\n"
        "above its horizons, clear of its direct signal, and in its windows of path and rate, if the\n"
        "config gives any. Beams and power are not known.\n"
    )
    if pairs == 3 - network.world.is_level:
        warnings.append(
            "Any three echoes fit some target, so expect ghosts. A fourth link exposes them."
        )
    if not network.config.tracking:
        warnings.append("Add a [tracking] table: the echoes that a track explains seed no ghosts.")
    if network.world.height_max_m == math.inf:
        warnings.append("Give [targets] a height_max_m: it exposes many ghosts.")


def _show_azimuths(accuracy: Accuracy, ranges_m: list[float], remark: str) -> None:
    azimuths = np.arange(0.0, 360.0, _AZIMUTH_STEP_DEG)
    errors = errors_by_azimuth(accuracy, azimuths, ranges_m)
    cells = [list(map(_rounded, row)) for row in errors]
    is_bracketed = accuracy.seen_by_only_three(azimuths, ranges_m) & np.isfinite(errors)
    for j, k in np.argwhere(is_bracketed).tolist():
        cells[j][k] = f"({cells[j][k]})"
    print(f"The fix's error in metres at each azimuth{remark}:")
    rows = [[f"{azimuth:.0f}°", *row] for azimuth, row in zip(azimuths, cells, strict=True)]
    _show(["azimuth", *(f"{_rounded(range_m)} m" for range_m in ranges_m)], rows)


def _show(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 1))
    for name in columns:
        table.add_column(name, justify="right")
    for row in rows:
        table.add_row(*row)
    Console(width=max(100, 14 * len(columns))).print(table)


def _times(gain: float) -> str:
    return "-" if math.isnan(gain) else f"{gain:.2f}×" if gain < 10 else f"{gain:,.0f}×"


def _rounded(value: float) -> str:
    if math.isnan(value):  # nothing is in view there
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
