"""The spectrum of H = −JDJ, in O(m).

Only the target's row of D varies, so H has rank five at most. Take as its basis the network's three
principal axes, the *remainder* of the target's column that they leave, and J·e_n. There H is an
arrowhead: diagonal (d₀, d₁, d₂, 0), one full last row (z₀, z₁, z₂, z₃), and a tip. Its eigenvalues
are the roots of

    h(λ) + z₃²/λ = 0        h(λ) = tip − λ − Σ z_k²/(d_k − λ)

and interlace the diagonal. The two that the rank-three projection discards are therefore the one
negative root, and the one root between 0 and d₂. The other three are never needed.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, dot, moved, scaled
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.problem import Anchor, basis_row
from fusion_node.solver.model.layout import Layout
from fusion_node.solver.model.scene import place

_MAX_STEPS = 80
# The iterations converge quadratically, so the root is then good to about the square of this.
_TOLERANCE = 1e-5


class Arrowhead(NamedTuple):
    diagonal: Vector
    arm: Vector
    remainder2: float  # z₃²
    tip: float
    # What the centre and the axes explain of the column; the remainder is the rest.
    mean: float
    along: Vector


class Eigenpair(NamedTuple):
    """An eigenvalue λ, and its eigenvector (arm, z₃/λ, 1)·√weight."""

    value: float
    arm: Vector
    weight: float


class Spectrum(NamedTuple):
    matrix: Arrowhead
    negative: Eigenpair
    fourth: Eigenpair


@kernel
def _remainder(matrix: Arrowhead, layout: Layout, anchor: Anchor, squared: float) -> float:
    offset = moved(place(anchor), -1.0, layout.centre)
    return squared - dot(offset, offset) - matrix.mean - dot(matrix.along, basis_row(anchor))


@kernel
def _arrowhead(anchors: Records[Anchor], column: Floats, layout: Layout) -> Arrowhead:
    """H for a column of squared distances."""
    m = len(anchors)
    total = remainder2 = 0.0
    along, fitted = ZERO, Arrowhead(ZERO, ZERO, 0.0, 0.0, 0.0, ZERO)
    for i in range(m):
        total += _remainder(fitted, layout, anchors[i], column[i])
    fitted = Arrowhead(ZERO, ZERO, 0.0, 0.0, total / m, ZERO)
    for i in range(m):
        along = moved(
            along, _remainder(fitted, layout, anchors[i], column[i]), basis_row(anchors[i])
        )
    fitted = Arrowhead(ZERO, ZERO, 0.0, 0.0, total / m, along)
    for i in range(m):
        remainder2 += _remainder(fitted, layout, anchors[i], column[i]) ** 2

    norm2 = m / (m + 1.0)  # of J·e_n
    a, b, c = layout.extents
    diagonal = (2.0 * a * a, 2.0 * b * b, 2.0 * c * c)
    arm = scaled(along, -math.sqrt(norm2))
    tip = 2.0 * total / (m + 1.0)
    # Floors far below rounding keep each root off its pole, and spare the special cases.
    arm = (arm[0], arm[1], math.copysign(max(abs(arm[2]), 1e-12 * diagonal[2]), arm[2]))
    floor = 1e-20 * (abs(tip) + diagonal[0])
    return Arrowhead(diagonal, arm, max(norm2 * remainder2, floor * floor), tip, total / m, along)


@kernel
def _arm_at(matrix: Arrowhead, value: float) -> Vector:
    """z_k/(λ − d_k), which is zero along an axis where the network is flat."""
    d, z = matrix.diagonal, matrix.arm
    return (
        z[0] / (value - d[0]) if d[0] > 0.0 else 0.0,
        z[1] / (value - d[1]) if d[1] > 0.0 else 0.0,
        z[2] / (value - d[2]) if d[2] > 0.0 else 0.0,
    )


@kernel
def _negative_step(matrix: Arrowhead, value: float, height: float, slope: float) -> float:
    """The negative root, with h replaced by its tangent."""
    intercept = height + slope * value
    root = math.sqrt(intercept * intercept + 4.0 * slope * matrix.remainder2)
    if intercept > 0.0:
        return -2.0 * matrix.remainder2 / (intercept + root)
    return (intercept - root) / (2.0 * slope)


@kernel
def _fourth_step(matrix: Arrowhead, value: float, height: float, slope: float) -> float:
    """The root between 0 and d₂, with h replaced by the level − strength/(d₂ − λ) that touches it."""
    pole, z2 = matrix.diagonal[2], matrix.remainder2
    gap = pole - value
    level, strength = height + slope * gap, slope * gap * gap
    linear = level * pole - strength - z2
    root = math.sqrt(max(linear * linear + 4.0 * level * z2 * pole, 0.0))
    value = 2.0 * z2 * pole / (root - linear) if linear < 0.0 else (linear + root) / (2.0 * level)
    return min(value, pole * (1.0 - 1e-15))


@kernel
def _eigenpair(matrix: Arrowhead, negative: bool, start: float) -> Eigenpair:
    value = start
    arm = _arm_at(matrix, value)
    for _ in range(_MAX_STEPS):
        height, slope = matrix.tip - value + dot(matrix.arm, arm), 1.0 + dot(arm, arm)
        previous = value
        if negative:
            value = _negative_step(matrix, value, height, slope)
            room = -value
        else:
            value = _fourth_step(matrix, value, height, slope)
            room = min(value, matrix.diagonal[2] - value)
        arm = _arm_at(matrix, value)
        if abs(value - previous) * slope <= _TOLERANCE * room * slope + 1e-15 * abs(matrix.tip):
            break
    value2 = value * value
    return Eigenpair(value, arm, value2 / (value2 * (1.0 + dot(arm, arm)) + matrix.remainder2))


@kernel
def spectrum_of(
    anchors: Records[Anchor], column: Floats, layout: Layout, negative: float, fourth: float
) -> Spectrum:
    """The discarded eigenpairs, warm-started from earlier values of theirs, or from zeros."""
    matrix = _arrowhead(anchors, column, layout)
    lowest = _eigenpair(matrix, True, negative)
    if matrix.diagonal[2] == 0.0:
        return Spectrum(matrix, lowest, Eigenpair(0.0, ZERO, 0.0))
    return Spectrum(matrix, lowest, _eigenpair(matrix, False, fourth))


@kernel
def discarded_energy(spectrum: Spectrum) -> float:
    """‖H − H₃‖², which is twice the paper's g(D)."""
    return spectrum.negative.value**2 + spectrum.fourth.value**2


@kernel
def total_energy(spectrum: Spectrum) -> float:
    """‖H‖²."""
    h = spectrum.matrix
    return dot(h.diagonal, h.diagonal) + h.tip * h.tip + 2.0 * (dot(h.arm, h.arm) + h.remainder2)


@kernel
def eigenratio(spectrum: Spectrum) -> float:
    """The share of Σ|λ| that the three largest eigenvalues hold."""
    h, negative = spectrum.matrix, spectrum.negative.value
    trace = h.diagonal[0] + h.diagonal[1] + h.diagonal[2] + h.tip
    return min((trace - negative - spectrum.fourth.value) / (trace - 2.0 * negative), 1.0)


@kernel
def discarded_entry(
    spectrum: Spectrum, layout: Layout, anchor: Anchor, squared: float, m: int
) -> float:
    """The entry of H − H₃ between a sensor and the target."""
    norm2 = m / (m + 1.0)
    entry, remainder = 0.0, _remainder(spectrum.matrix, layout, anchor, squared)
    for pair in (spectrum.negative, spectrum.fourth):
        along = math.sqrt(norm2) * dot(pair.arm, basis_row(anchor)) - 1.0 / (m + 1.0)
        entry += pair.weight * (pair.value * along - norm2 * remainder)
    return entry
