"""The paper's algorithms in plain dense NumPy: the oracle for the compiled solver.

It shares no code with the solver. Positions are in the beam frame, with the transmitter first and
at the origin. The target is point n = m + 1, the last row and column of each matrix.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sim.noise import Floats

Tangents = tuple[float, float]

PRINTED_EPSILON = 0.1  # with lengths in kilometres
# The weight on L of each start after Δ, in the order of the paper's set {0, 0.5, 1}.
PRINTED_STARTS = (0.0, 0.5, 1.0)
_MAX_ITERATIONS = 200


class Solution(NamedTuple):
    position: Floats
    iterations: int
    eigenratio: float


def box_bounds(sensors: Floats, b: float, tangents: Tangents) -> tuple[Floats, Floats]:
    """Algorithm 1: l and u for each sensor, from the candidates of Table 1 that lie in the box."""
    gamma_a, gamma_e = tangents
    x, y, z = sensors.T
    ones = np.ones(len(sensors))
    with np.errstate(divide="ignore", invalid="ignore"):
        candidates = [(y / x, z / x)]
        for v1 in (-gamma_a, gamma_a):
            candidates.append((v1 * ones, (1 + v1 * v1) * z / (x + v1 * y)))
        for v2 in (-gamma_e, gamma_e):
            candidates.append(((1 + v2 * v2) * y / (x + v2 * z), v2 * ones))
        candidates += [
            (a * ones, e * ones) for a in (-gamma_a, gamma_a) for e in (-gamma_e, gamma_e)
        ]
        u, v = np.array(candidates).transpose(1, 0, 2)
        h = (
            (sensors**2).sum(axis=1)
            + b * b
            - 2 * b * (x + y * u + z * v) / np.sqrt(1 + u * u + v * v)
        )
    h[~((np.abs(u) <= gamma_a) & (np.abs(v) <= gamma_e))] = np.nan
    return np.nanmin(h, axis=0), np.nanmax(h, axis=0)


def distance_matrix(sensors: Floats, column: Floats) -> Floats:
    """The sensors' squared distances, bordered by these squared distances to the target."""
    matrix = np.zeros((len(sensors) + 1,) * 2)
    matrix[:-1, :-1] = ((sensors[:, None] - sensors) ** 2).sum(axis=2)
    matrix[-1, :-1] = matrix[:-1, -1] = column
    return matrix


class Decomposition:
    """The spectrum of H = −JDJ, largest first, and what the paper derives from it."""

    def __init__(self, matrix: Floats) -> None:
        centring = np.eye(len(matrix)) - 1 / len(matrix)
        gram = -centring @ matrix @ centring
        values, vectors = np.linalg.eigh(gram)
        self.matrix, self.values = matrix, values[::-1]
        self.points = vectors[:, :-4:-1] * np.sqrt(np.maximum(self.values[:3], 0) / 2)
        self.excess = gram - 2 * self.points @ self.points.T  # H − H₃
        self.penalty = 0.5 * float((self.excess**2).sum())  # g(D)

    @property
    def eigenratio(self) -> float:
        return float(np.abs(self.values[:3]).sum() / np.abs(self.values).sum())

    @property
    def k_prog(self) -> float:
        return float(1 - (np.maximum(self.values[:3], 0) ** 2).sum() / (self.values**2).sum())

    def procrustes(self, sensors: Floats) -> Floats:
        """The target's embedded point, under the isometry that best maps the others to the sensors."""
        embedded = self.points - self.points[:-1].mean(axis=0)
        left, _, right = np.linalg.svd(embedded[:-1].T @ (sensors - sensors.mean(axis=0)))
        return np.asarray(sensors.mean(axis=0) + embedded[-1] @ left @ right)


def dcroot(omega: Floats, alpha: Floats) -> Floats:
    """argmin over x ≥ 0 of ½(x − ω)² − 2α√x: y², with y the greatest root of y³ − ωy − α."""
    companions = np.zeros((len(omega), 3, 3))
    companions[:, 1, 0] = companions[:, 2, 1] = 1
    companions[:, 0, 1], companions[:, 0, 2] = omega, alpha
    return np.asarray(np.linalg.eigvals(companions).real.max(axis=1) ** 2)


class Problem(NamedTuple):
    sensors: Floats
    deltas: Floats
    lower: Floats  # the transmitter's entry of both is b²
    upper: Floats
    power: int
    epsilon: float
    rho: float

    def iterates(self, column: Floats) -> Iterator[Decomposition]:
        """Algorithm 2: D⁰, which has this last column, then D¹, D², …"""
        while True:
            current = Decomposition(distance_matrix(self.sensors, column))
            yield current
            projected = (current.matrix + current.excess)[:-1, -1]  # of −Π(−D)
            if self.power == 1:
                weight = 0.5 / np.sqrt((np.sqrt(column) - self.deltas) ** 2 + self.epsilon)
                column = dcroot(projected - weight / self.rho, weight * self.deltas / self.rho)
            else:
                column = (self.deltas**2 + self.rho * projected) / (1 + self.rho)
            column = np.clip(column, self.lower, self.upper)

    def penalised(self, iterate: Decomposition) -> float:
        column = iterate.matrix[:-1, -1]
        if self.power == 1:
            misfit = np.sqrt((np.sqrt(column) - self.deltas) ** 2 + self.epsilon).sum()
        else:
            misfit = ((column - self.deltas**2) ** 2).sum()
        return float(misfit) + self.rho * iterate.penalty

    def solve(self, column: Floats) -> Solution:
        """Iterate until the paper's stopping rule holds."""
        tolerance = 5e-4 * math.sqrt(len(self.sensors) + 1)
        for count, (previous, current) in enumerate(itertools.pairwise(self.iterates(column)), 1):
            before = self.penalised(previous)
            f_prog = (before - self.penalised(current)) / (1 + before)
            if (f_prog <= tolerance and current.k_prog <= 1e-3) or count == _MAX_ITERATIONS:
                return Solution(current.procrustes(self.sensors), count, current.eigenratio)
        raise AssertionError("the iterates do not end")


def as_printed(
    sensors_km: Floats,
    deltas_km: Floats,
    tangents: Tangents | None,
    power: int,
    starts: Sequence[float] = PRINTED_STARTS,
    slack: float = 0.0,
) -> Solution:
    """Algorithm 3 with the paper's constants: EDMAR, or with no tangents EDMR."""
    b, deltas = deltas_km[0], np.maximum(deltas_km, 0)
    if tangents:
        lower, upper = box_bounds(sensors_km, b, tangents)
    else:
        lower, upper = (
            np.zeros(len(deltas)),
            np.full(len(deltas), distance_matrix(sensors_km, deltas**2).max()),
        )
    lower[0] = upper[0] = b * b
    problem = Problem(sensors_km, deltas, lower, upper, power, PRINTED_EPSILON, len(deltas) + 1)
    for column in (deltas**2, *(weight * lower + (1 - weight) * upper for weight in starts)):
        solution = problem.solve(column)
        x, y, z = solution.position * (1 + slack, 1, 1)
        if tangents is None or (abs(y) <= tangents[0] * x and abs(z) <= tangents[1] * x):
            break
    return solution
