"""A plot for each of the study's tables. Needs matplotlib."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sim.study.methods import BOUND, Row

# Okabe and Ito's colours, with a marker each, so that colour never carries the meaning alone.
_STYLES = {
    "edmar1": ("#0072B2", "o"),
    "edmar2": ("#56B4E9", "s"),
    "edmr1": ("#D55E00", "v"),
    "edmr2": ("#E69F00", "^"),
    "arce": ("#D55E00", "x"),
    "slsqp": ("#E69F00", "+"),
    "posterior": ("#009E73", "D"),
    "edmar1 unrefined": ("#CC79A7", "P"),
    "edmar1 keeping outliers": ("#CC79A7", "P"),
    "beam centre": ("#777777", ""),
    BOUND: ("#000000", ""),
}
_LABELS = {
    "snr_db": "SNR (dB)",
    "sensors": "sensors",
    "rmse_m": "RMSE (m), with any 95% interval",
    "nees": "mean NEES",
    "time_us": "time for one solve (µs)",
    "eigenratio": "eigenratio",
    "held": "share of the time held",
    "relative_width": "mean relative box width",
}
_HATCHES = ("", "//", "..", "xx", "\\\\", "oo", "--")


def _distinct(rows: Sequence[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def _where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _style(method: str) -> tuple[str, str]:
    return _STYLES.get(method) or _STYLES[method.split()[0]]


def _log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _lines(axes: Axes, rows: Sequence[Row], x: str, y: str) -> None:
    for method in _distinct(rows, "method"):
        own = [row for row in _where(rows, method=method) if y in row]
        if not own:
            continue
        (colour, marker), along = _style(method), [row[x] for row in own]
        printed = "printed" in method
        dashes = "--" if printed else ":" if method == BOUND else "-"
        face = "white" if printed else colour
        values = [row[y] for row in own]
        axes.plot(
            along, values, dashes, color=colour, marker=marker, mfc=face, ms=5, lw=1.2, label=method
        )
        if y == "rmse_m" and method != BOUND:
            low, high = ([row[key] for row in own] for key in ("rmse_low_m", "rmse_high_m"))
            axes.fill_between(along, low, high, color=colour, alpha=0.15, lw=0)
    if y in ("rmse_m", "time_us"):
        _log_scale(axes)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    axes.grid(alpha=0.25)


def _bars(
    axes: Axes, rows: Sequence[Row], group: Callable[[Row], str], series: str, y: str
) -> None:
    names, groups = _distinct(rows, series), list(dict.fromkeys(map(group, rows)))
    for k, name in enumerate(names):
        own, width = _where(rows, **{series: name}), 0.84 / len(names)
        places = (
            np.array([groups.index(group(row)) for row in own]) + (k - (len(names) - 1) / 2) * width
        )
        errors = [row.get("rmse_high_m", row[y]) - row[y] for row in own] if y == "rmse_m" else None
        colour = _style(name)[0] if "edmar1" in names and "printed" not in str(names) else f"C{k}"
        heights = [row[y] for row in own]
        bars = axes.bar(
            places,
            heights,
            width,
            yerr=errors,
            color=colour,
            hatch=_HATCHES[k],
            ec="white",
            label=name,
        )
        axes.bar_label(bars, [f"{h:,.0f}" if h >= 100 else f"{h:.3g}" for h in heights], fontsize=7)
    axes.set_xticks(range(len(groups)), groups)
    axes.set_ylabel(_LABELS[y])


def _panels(columns: int, rows: int = 1, share: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(3.4 * columns, 9), 3.2 * rows + 0.9), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, sharey=share).flat)


def _against(x: str, *ys: str) -> Callable[[Sequence[Row]], Figure]:
    def plot(rows: Sequence[Row]) -> Figure:
        figure, panels = _panels(len(ys))
        for axes, y in zip(panels, ys, strict=True):
            _lines(axes, rows, x, y)
            if y == "nees":
                axes.axhline(3, color="black", lw=0.8)
                axes.set_ylim(0, max(4.0, axes.get_ylim()[1]))
        return figure

    return plot


def _targets(rows: Sequence[Row]) -> Figure:
    beams, targets = _distinct(rows, "beam"), _distinct(rows, "target")
    figure, panels = _panels(len(targets), len(beams), share=True)
    for axes, (beam, target) in zip(panels, ((b, t) for b in beams for t in targets), strict=True):
        _lines(axes, _where(rows, beam=beam, target=target), "snr_db", "rmse_m")
        axes.set_title(f"beam {beam}, target {target}", fontsize=10)
        axes.label_outer()
    return figure


def _grouped(group: Callable[[Row], str], series: str, y: str) -> Callable[[Sequence[Row]], Figure]:
    def plot(rows: Sequence[Row]) -> Figure:
        figure, (axes,) = _panels(1)
        _bars(axes, rows, group, series, y)
        return figure

    return plot


def _times(rows: Sequence[Row]) -> Figure:
    shown = _where(rows, beam=rows[0]["beam"], snr_db=10)
    shown = [row for row in shown if row["method"] != "posterior mean"]
    figure = _grouped(lambda row: f"target {row['target']}, 10 dB", "method", "time_us")(shown)
    _log_scale(figure.axes[0])
    return figure


def _ground(rows: Sequence[Row]) -> Figure:
    figure, panels = _panels(1, 2)
    for axes, beam in zip(panels, _distinct(rows, "beam"), strict=True):
        _bars(axes, _where(rows, beam=beam), lambda row: str(row["noise"]), "method", "rmse_m")
        axes.set_title(beam, fontsize=10)
        _log_scale(axes)
    return figure


# By table: each of its plots, by file name.
_PLOTS: dict[str, dict[str, Callable[[Sequence[Row]], Figure]]] = {
    "whole_beam": {"whole_beam": _against("snr_db", "rmse_m", "nees")},
    "targets": {"targets": _targets, "time": _times},
    "angle_information": {
        "angle_information": _against("snr_db", "rmse_m", "time_us", "eigenratio")
    },
    "network_size": {"network_size": _against("sensors", "rmse_m", "time_us")},
    "boxes": {"boxes": _grouped(lambda row: f"target {row['target']}", "beam", "relative_width")},
    "readings": {
        "readings": _grouped(lambda row: f"{row['target']}, {row['snr_db']} dB", "method", "rmse_m")
    },
    "ground": {"ground": _ground},
    "tracks": {"tracks": _grouped(lambda row: f"{row['snr_db']} dB", "method", "rmse_m")},
    "scenes": {"scenes": _grouped(lambda row: str(row["scene"]), "method", "held")},
    "passive": {"passive": _grouped(lambda row: str(row["scene"]), "method", "held")},
    "outliers": {
        "outliers": _grouped(
            lambda row: (
                f"{row['sensors']} sensors, {'one outlier' if row['outliers'] else 'clean'}"
            ),
            "method",
            "rmse_m",
        )
    },
}


def save_plots(table: str, rows: Sequence[Row], folder: Path) -> None:
    for name, plot in _PLOTS[table].items():
        figure = plot(rows)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=min(len(labels), 5),
            frameon=False,
            fontsize=9,
        )
        figure.savefig(folder / f"{name}.png", dpi=100)
