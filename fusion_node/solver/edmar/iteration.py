"""Algorithm 2: majorisation-minimisation on the target's column of the distance matrix D.

The constants are the paper's with lengths measured in the noise s, so that no unit matters: ε = 1,
and ρ = n/(4b²) for p = 1 or n for p = 2.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.arrowhead import (
    Spectrum,
    discarded_energy,
    discarded_entry,
    eigenratio,
    spectrum_of,
    total_energy,
)
from fusion_node.solver.edmar.problem import Anchor, Problem
from fusion_node.solver.edmar.procrustes import embed
from fusion_node.solver.model.layout import Layout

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
def _measured(anchor: Anchor) -> float:
    """δ as a distance: noise can make it negative."""
    return max(anchor.delta, 0.0)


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
def _update(
    anchors: Records[Anchor],
    column: Floats,
    problem: Problem,
    layout: Layout,
    spectrum: Spectrum,
    rho: float,
) -> None:
    """Write the column that minimises the majorant, one receiver at a time."""
    for i in range(1, len(anchors)):
        anchor, delta = anchors[i], _measured(anchors[i])
        projected = column[i] + discarded_entry(spectrum, layout, anchor, column[i], len(anchors))
        if problem.power == 1:
            distance = math.sqrt(column[i])
            pull = 0.5 / (rho * math.sqrt((distance - delta) ** 2 + problem.scale**2))
            squared = _dcroot(projected - pull, pull * delta, distance) ** 2
        else:
            squared = (delta * delta + rho * projected) / (1.0 + rho)
        column[i] = clamp(squared, anchor.lower, anchor.upper)


@kernel
def _penalised(
    anchors: Records[Anchor], column: Floats, problem: Problem, spectrum: Spectrum, rho: float
) -> float:
    """The function Φ that the updates descend, in units of s."""
    misfit = 0.0
    for i in range(1, len(anchors)):
        delta = _measured(anchors[i])
        if problem.power == 1:
            misfit += math.sqrt((math.sqrt(column[i]) - delta) ** 2 + problem.scale**2)
        else:
            misfit += (column[i] - delta * delta) ** 2
    if problem.power == 1:
        return (misfit + 0.25 * rho * discarded_energy(spectrum)) / problem.scale
    return (misfit + 0.5 * rho * discarded_energy(spectrum)) / problem.scale**4


@kernel
def run_edm(
    anchors: Records[Anchor],
    column: Floats,
    problem: Problem,
    layout: Layout,
    start: int,
    limit: int,
) -> Embedding:
    """Run Algorithm 2 from one of the starts of Algorithm 3, for at most `limit` iterations.

    `column` gets the target's squared distances.
    """
    n = len(anchors) + 1.0
    rho = n / (4.0 * problem.range**2 * problem.scale) if problem.power == 1 else n
    for i in range(len(anchors)):
        lower, upper = anchors[i].lower, anchors[i].upper
        between = upper + 0.5 * (start - 1) * (lower - upper)
        column[i] = clamp(_measured(anchors[i]) ** 2 if start == 0 else between, lower, upper)

    spectrum = spectrum_of(anchors, column, layout, 0.0, 0.0)
    cost = _penalised(anchors, column, problem, spectrum, rho) if limit > 1 else math.inf
    iterations, converged = 0, False
    while not converged and iterations < limit:
        _update(anchors, column, problem, layout, spectrum, rho)
        negative, fourth = spectrum.negative.value, spectrum.fourth.value
        spectrum = spectrum_of(anchors, column, layout, negative, fourth)
        iterations += 1
        if limit == 1:
            break
        previous, cost = cost, _penalised(anchors, column, problem, spectrum, rho)
        progress = (previous - cost) / (1.0 + previous)
        low_rank = discarded_energy(spectrum) <= RANK_TOLERANCE * total_energy(spectrum)
        converged = progress <= (5e-4 * math.sqrt(n) if low_rank else STALL_TOLERANCE)
    point, mirror = embed(spectrum, layout, len(anchors))
    return Embedding(point, mirror, iterations, eigenratio(spectrum), converged)
