"""The false echoes that a target itself causes, as a part of the clutter that a new track must beat.

A sidelobe gives its echo where the beam is not. A reflector repeats it later, at the same rate and azimuth.
"""

import math

from fusion_node.filtering.limits import is_near_beam
from fusion_node.model.clutter import rate_span_of
from fusion_node.model.detection import path_in_vacuum, position_at
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import MISS, Echo, ScanLink, echoes_of, links_of
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import vector_at
from fusion_node.solver.model.measurement import predict, residual
from fusion_node.solver.model.quantities import AZIMUTH, PATH, RATE
from fusion_node.tracking.records import LIFE, Store, TrackState, live_tracks
from fusion_node.tracking.speeds import is_fast_enough

# The mean excess of a late copy's path, in the link's deviations.
_COPY_SIGMAS = 100.0
# Of the greatest acceleration, what is taken to have acted since a track's last update.
_STEADY_ACCELERATION = 0.05


@inlined
def _normal(gap: float, variance: float) -> float:
    return math.exp(-0.5 * gap * gap / variance) / math.sqrt(math.tau * variance)


@kernel
def _density_of(store: Store, track: TrackState, link: ScanLink, echo: Echo) -> float:
    """That of one target's strays at an echo, in the units of its `path_density`."""
    scan, sensor = store.scan, store.sensors[link.sensor]
    time = scan.time + link.report_lag + echo.lag
    point, velocity, dt = (
        position_at(track, time),
        vector_at(track.velocity, 0),
        abs(time - track.time),
    )
    change = _STEADY_ACCELERATION * store.memory.acceleration_max * dt
    excess, reach = (
        echo.values[PATH] - path_in_vacuum(scan.scene, link, point),
        _COPY_SIGMAS * sensor.sigma,
    )
    density = math.exp(-excess / reach) / reach if excess > 0.0 else 0.0
    if scan.beam.soft_azimuth:
        density += _normal(excess, 2.0 * echo.sigmas[PATH] ** 2 + (change * dt) ** 2)
    if density * reach < 1e-4:
        return 0.0
    if not math.isnan(echo.values[RATE]):
        rate = predict(scan.scene, link, RATE, point, velocity).value
        gap, variance = (
            residual(echo.values[RATE], rate, sensor.rate_period),
            2.0 * echo.sigmas[RATE] ** 2,
        )
        density *= _normal(gap, variance + change * change) * rate_span_of(
            store.memory.clutter, sensor
        )
    if not math.isnan(echo.values[AZIMUTH]):
        gap = residual(
            echo.values[AZIMUTH],
            predict(scan.scene, link, AZIMUTH, point, velocity).value,
            math.tau,
        )
        density *= _normal(gap, 2.0 * echo.sigmas[AZIMUTH] ** 2) * math.tau
    return LIFE.stray * density


@kernel
def allow_for_strays(store: Store) -> None:
    """Raise the density of clutter at each echo that no track holds, by its likeliest cause."""
    scan = store.scan
    for link in links_of(scan):
        for echo in echoes_of(scan, link):
            if link.legs < 2 or echo.claimed > LIFE.confirmed or echo.emitter != NAMELESS:
                continue
            total = 0.0
            for track in live_tracks(store):
                if (
                    track.is_established
                    and is_fast_enough(track)
                    and (
                        scan.beam.soft_azimuth > 0.0
                        or is_near_beam(
                            scan.beam, position_at(track, scan.time), track.position_sigma
                        )
                    )
                ):
                    total = max(total, _density_of(store, track, link, echo))
            rise = math.log1p(total / echo.path_density)
            echo.path_density, echo.log_clutter = echo.path_density + total, echo.log_clutter + rise
            if echo.group != MISS:
                scan.echoes[echo.group].log_clutter += rise
