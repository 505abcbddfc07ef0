"""Algorithm 2: majorisation-minimisation on the target's column of the distance matrix D.

The constants are the paper's with lengths measured in the noise s, so that no unit matters: ε = 1,
and ρ = n/(4b²) for p = 1 or n for p = 2.
"""

import math
from typing import NamedTuple

from fusion_node.solver.edmar.arrowhead import (
    Spectrum,
    discarded_energy,
    discarded_entry,
    eigenratio,
    spectrum_of,
    total_energy,
)
from fusion_node.solver.edmar.bounds import squared_bounds
from fusion_node.solver.edmar.procrustes import embed
from fusion_node.solver.model.beam import Vector
from fusion_node.solver.model.layout import Layout
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import clamp
from fusion_node.solver.records import Look, Record, Records

START_COUNT = 4  # Δ, U, (L + U)/2, L
RANK_TOLERANCE = 1e-3
STALL_TOLERANCE = 1e-6


class Embedding(NamedTuple):
    point: Vector
    mirror: Vector
    iterations: int
    eigenratio: float
    converged: bool


@kernel
def _measured(sensor: Record) -> float:
    """δ as a distance: noise can make it negative."""
    return max(float(sensor.delta), 0.0)


@kernel
def set_boxes(sensors: Records, look: Look, layout: Layout, uses_beam: bool) -> None:
    """Store l and u: Algorithm 1's, or for EDMR zero and the greatest entry of Δ."""
    greatest = 0.0
    if not uses_beam:
        greatest = _greatest_squared_distance(sensors, layout)
    for sensor in sensors:
        bounds = squared_bounds(sensor.norm2, sensor.dot_min, sensor.dot_max, look.range)
        sensor.lower, sensor.upper = bounds if uses_beam else (0.0, greatest)
    sensors[0].lower = sensors[0].upper = look.range * look.range


@kernel
def _greatest_squared_distance(sensors: Records, layout: Layout) -> float:
    greatest = 0.0
    for sensor in sensors:
        greatest = max(greatest, _measured(sensor) ** 2)
    if greatest < 4.0 * layout.reach * layout.reach:  # else no baseline can be longer
        for a in sensors:
            for b in sensors:
                greatest = max(greatest, (a.x - b.x) ** 2 + (a.y - b.y) ** 2 + (a.z - b.z) ** 2)
    return greatest


@kernel
def _dcroot(omega: float, alpha: float, guess: float) -> float:
    """The root y ≥ 0 of y³ − ωy − α, by Newton's method from where the cubic rises."""
    y = guess if guess * guess > omega else math.sqrt(omega)
    if alpha == 0.0:
        return math.sqrt(max(omega, 0.0))
    for _ in range(100):
        step = (y * (y * y - omega) - alpha) / (3.0 * y * y - omega)
        y -= step
        if not abs(step) > 1e-7 * y:
            break
    return y


@kernel
def _update(sensors: Records, look: Look, spectrum: Spectrum, rho: float) -> None:
    """Minimise the majorant, one receiver at a time."""
    for i in range(1, len(sensors)):
        sensor = sensors[i]
        delta = _measured(sensor)
        projected = sensor.squared + discarded_entry(spectrum, sensor, len(sensors))
        if look.power == 1:
            pull = 0.5 / (rho * math.sqrt((sensor.distance - delta) ** 2 + look.scale**2))
            squared = _dcroot(projected - pull, pull * delta, sensor.distance) ** 2
        else:
            squared = (delta * delta + rho * projected) / (1.0 + rho)
        sensor.squared = clamp(squared, sensor.lower, sensor.upper)
        sensor.distance = math.sqrt(sensor.squared)


@kernel
def _penalised(sensors: Records, look: Look, spectrum: Spectrum, rho: float) -> float:
    """The function Φ that the updates descend, in units of s."""
    misfit = 0.0
    for i in range(1, len(sensors)):
        sensor = sensors[i]
        if look.power == 1:
            misfit += math.sqrt((sensor.distance - _measured(sensor)) ** 2 + look.scale**2)
        else:
            misfit += (sensor.squared - _measured(sensor) ** 2) ** 2
    if look.power == 1:
        return (misfit + 0.25 * rho * discarded_energy(spectrum)) / look.scale
    return (misfit + 0.5 * rho * discarded_energy(spectrum)) / look.scale**4


@kernel
def run_edm(sensors: Records, look: Look, layout: Layout, start: int, limit: int) -> Embedding:
    """Run Algorithm 2 from one of the starts of Algorithm 3, for at most `limit` iterations."""
    n = len(sensors) + 1.0
    rho = n / (4.0 * look.range * look.range * look.scale) if look.power == 1 else n
    for sensor in sensors:
        between = sensor.upper + 0.5 * (start - 1) * (sensor.lower - sensor.upper)
        squared = _measured(sensor) ** 2 if start == 0 else between
        sensor.squared = clamp(squared, sensor.lower, sensor.upper)
        sensor.distance = math.sqrt(sensor.squared)

    spectrum = spectrum_of(sensors, layout, 0.0, 0.0)
    cost = _penalised(sensors, look, spectrum, rho)
    iterations, converged = 0, False
    while not converged and iterations < limit:
        _update(sensors, look, spectrum, rho)
        spectrum = spectrum_of(sensors, layout, spectrum.negative.value, spectrum.fourth.value)
        previous, cost = cost, _penalised(sensors, look, spectrum, rho)
        progress = (previous - cost) / (1.0 + previous)
        low_rank = discarded_energy(spectrum) <= RANK_TOLERANCE * total_energy(spectrum)
        converged = progress <= (5e-4 * math.sqrt(n) if low_rank else STALL_TOLERANCE)
        iterations += 1
    point, mirror = embed(spectrum, layout, len(sensors))
    return Embedding(point, mirror, iterations, eigenratio(spectrum), converged)
