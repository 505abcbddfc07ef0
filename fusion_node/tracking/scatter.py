"""How much of a plot's stated error is new in each look, and how much lasts.

A ship's plots can be metres from its GPS antenna for minutes, and yet follow each other to within one. If the
whole error were taken as new each time, a velocity would be slow to show, and two close boats would merge.
So the tracks halve a radar's deviations while its plots bear that out, by Page's cumulative sums. Their
messages add the rest, since it does not average away.
"""

import math

from fusion_node.association.gates import Gate, set_gate
from fusion_node.filtering.gaussian import POSITION, Gaussian, widen
from fusion_node.filtering.motion import STRAIGHT
from fusion_node.model.records import Echo, echoes_of
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import cross, moved, unit, vector_at
from fusion_node.numerics.stack import local
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.measurement import residual
from fusion_node.solver.model.quantities import AZIMUTH, PATH
from fusion_node.solver.model.scene import place
from fusion_node.tracking.records import LIFE, PLAIN_LOG_ODDS, Store, TrackState
from fusion_node.tracking.states import linearise_about

_MOST_HALVINGS = 2


@kernel
def _is_of_plots(store: Store) -> bool:
    link = store.scan.links[0]
    return (
        store.scan.link_count == 1
        and link.legs == 2
        and store.sensors[link.sensor].azimuth_sigma > 0.0
    )


@kernel
def narrow_plots(store: Store) -> None:
    """Leave the scan's plots only the part of their deviations that is new."""
    link = store.scan.links[0]
    if _is_of_plots(store):
        for echo in echoes_of(store.scan, link):
            for quantity in (PATH, AZIMUTH):
                echo.sigmas[quantity] *= 0.5 ** store.sensors[link.sensor].halvings


@kernel
def _log_likelihood(gate: Gate, echo: Echo, scale: float) -> float:
    """If its deviations were so many times as large. A plot may also be wild."""
    density = 1.0
    for quantity in (PATH, AZIMUTH):
        predicted, noise = abs(gate.covariance[quantity, quantity]), echo.sigmas[quantity] ** 2
        variance = predicted + scale * scale * noise
        gap = residual(echo.values[quantity], gate.mean[quantity], gate.periods[quantity])
        density *= math.exp(-0.5 * gap * gap / variance) * math.sqrt((predicted + noise) / variance)
    return math.log(density + 1.0 - LIFE.confirmed)


@kernel
def weigh_scatter(store: Store, track: TrackState, echo: Echo) -> None:
    """For a plot that an established track has taken, before its update."""
    if not (_is_of_plots(store) and store.memory.learns):
        return
    link, state, gate = store.scan.links[0], track.predicted.states[STRAIGHT], local(Gate)
    linearise_about(
        store, state, vector_at(track.curvature, 0), min(store.scan.time - track.time, 0.0), 0.0
    )
    set_gate(gate, state, link)
    sensor, own = store.sensors[link.sensor], _log_likelihood(gate, echo, 1.0)
    # A prediction that is much wider than the noise says more of the motion model than of the radar.
    if not (gate.covariance[PATH, PATH] < 2.0 * echo.sigmas[PATH] ** 2 and math.isfinite(own)):
        return
    sensor.finer_odds = max(sensor.finer_odds + _log_likelihood(gate, echo, 0.5) - own, 0.0)
    sensor.coarser_odds = max(sensor.coarser_odds + _log_likelihood(gate, echo, 2.0) - own, 0.0)
    if max(sensor.finer_odds, sensor.coarser_odds) > 2.0 * PLAIN_LOG_ODDS:
        step = 1 if sensor.finer_odds > sensor.coarser_odds else -1
        sensor.halvings = min(max(sensor.halvings + step, 0), _MOST_HALVINGS)
        sensor.finer_odds = sensor.coarser_odds = 0.0


@kernel
def add_lasting_errors(store: Store, state: Gaussian) -> None:
    """To a state that is published after a scan of plots."""
    link, point = store.scan.links[0], vector_at(state.mean, POSITION)
    if _is_of_plots(store) and store.sensors[link.sensor].halvings:
        sensor, line = store.sensors[link.sensor], moved(point, -1.0, place(link))
        share, across = (
            1.0 - 0.25**sensor.halvings,
            cross(height_of(store.scan.scene, point)[1], line),
        )
        widen(state, POSITION, unit(line), share * (0.5 * sensor.sigma) ** 2)
        widen(state, POSITION, across, share * sensor.azimuth_sigma**2)
