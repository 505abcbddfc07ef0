"""A map of the error to expect round a network. Needs matplotlib."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.offline.resolution import accuracy_of, errors_by_azimuth
from fusion_node.solver.model.beam import range_limits

_SECTORS, _RINGS, _MOST_LABELS = 48, 14, 40


def draw_error_map(network: Network, farthest_m: float, path: Path) -> None:
    rings = np.linspace(min(range_limits(network.beam)[0], farthest_m / 2), farthest_m, _RINGS + 1)
    edges = np.linspace(0, 360, _SECTORS + 1)
    cells = (edges[1:] + edges[:-1]) / 2, ((rings[1:] + rings[:-1]) / 2).tolist()
    accuracy = accuracy_of(network)
    errors = errors_by_azimuth(accuracy, *cells)
    if np.isnan(errors).all():
        raise InputError(f"{path}: nothing is in view at these ranges, so there is no map to draw")
    unit, scale = ("km", 1e3) if farthest_m > 5000 else ("m", 1.0)
    sites = np.array(network.sites_m)[:, :2] / scale
    east, north = (np.outer(f(np.radians(edges)), rings / scale) for f in (np.sin, np.cos))

    figure = Figure(figsize=(8, 6.8), layout="constrained")
    axes = figure.subplots()
    corners = (
        network.coverage_centre_m[0] / scale + east,
        network.coverage_centre_m[1] / scale + north,
    )
    mesh = axes.pcolormesh(*corners, errors, norm=LogNorm(), cmap="viridis_r")
    if (is_hatched := accuracy.seen_by_only_three(*cells)).any():
        axes.pcolor(*corners, np.where(is_hatched, errors, np.nan), hatch="//", alpha=0.0)
    bar = figure.colorbar(mesh, label=accuracy.map_label, ticks=LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    for own, colour in zip(
        np.split(sites, [len(network.ids)]), ("white", "orangered"), strict=True
    ):
        axes.plot(*own.T, "^", color=colour, markeredgecolor="black", markersize=8)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for name, site in zip(
        [*network.ids, *network.illuminators_m][:_MOST_LABELS], sites, strict=False
    ):
        axes.annotate(name, site, xytext=(6, 5), textcoords="offset points", path_effects=halo)
    axes.set(xlabel=f"east ({unit})", ylabel=f"north ({unit})", aspect="equal")
    axes.set_title(f"Node {network.config.node.id}: expected error, over all heights in view")
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {error}") from None
