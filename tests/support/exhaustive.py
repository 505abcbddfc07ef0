"""Answers by brute force, from the definitions alone. Nothing here calls the solver."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from fusion_node import Beam
from tests.support.scenes import C


def directions(beam, u, v):
    """Unit vectors at fractions u and v, from −1 to 1, of the half widths; or of the whole sphere."""
    if beam is None:
        turn, tilt = np.pi * u, np.pi / 2 * v
        return np.stack(
            [np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)], -1
        )
    left = np.tan(u * np.radians(beam.half_azimuth_deg))
    up = np.tan(v * np.radians(beam.half_elevation_deg))
    rays = np.stack([np.ones_like(left), left, up], -1)
    angles = [90 - beam.azimuth_deg, -beam.elevation_deg]
    rotation = Rotation.from_euler("ZY", angles, degrees=True).as_matrix()
    return rays / np.linalg.norm(rays, axis=-1, keepdims=True) @ rotation.T


def grid(steps):
    u, v = np.meshgrid(*[np.linspace(-1, 1, steps)] * 2)
    return u.ravel(), v.ravel()


def random_scene(rng, widest_deg=60):
    """Sensors, a beam that points anywhere, and a target inside it."""
    sensors = rng.uniform(-1000, 1000, (rng.integers(4, 9), 3))
    beam = Beam(rng.uniform(0, 360), rng.uniform(-80, 80), *rng.uniform(2, widest_deg, 2))
    target = sensors[0] + rng.uniform(3000, 30_000) * directions(beam, *rng.uniform(-1, 1, 2))
    return sensors, beam, target


def objective(points, sensors, delays, sigma_s, power):
    deltas = C * (delays - delays[0] / 2)
    distances = np.linalg.norm(points[..., None, :] - sensors[1:], axis=-1)
    if power == 1:
        return np.sqrt((distances - deltas[1:]) ** 2 + (C * sigma_s) ** 2).sum(axis=-1)
    return ((distances**2 - deltas[1:] ** 2) ** 2).sum(axis=-1)


def least_objective(sensors, delays, sigma_s, beam, power):
    """Over a dense grid of the beam at range b, with its best points polished."""

    def cost(place):
        points = sensors[0] + C * delays[0] / 2 * directions(beam, *place)
        return np.log(objective(points, sensors, delays, sigma_s, power))

    u, v = grid(151)
    best = np.argsort(cost((u, v)))[:3]
    polished = [minimize(cost, (u[k], v[k]), bounds=[(-1, 1)] * 2, tol=1e-13) for k in best]
    return np.exp(min(result.fun for result in polished))


def robust_cost(points, sensors, delays, sigmas_s):
    """The refinement's objective."""
    distances = np.linalg.norm(points[..., None, :] - sensors, axis=-1)
    errors = ((distances + distances[..., :1]) / C - delays) / sigmas_s
    return np.sqrt(1 + errors**2).sum(axis=-1)


def least_robust_cost(sensors, delays, sigmas_s, beam):
    """Over a dense grid of the beam at range b, with its best points polished in all three."""
    b, sigma_m = C * delays[0] / 2, C * np.min(sigmas_s)

    def cost(place):
        points = sensors[0] + (b + sigma_m * place[2]) * directions(beam, *place[:2])
        return robust_cost(points, sensors, delays, sigmas_s)

    u, v = grid(151)
    bounds = [(-1, 1), (-1, 1), (None, None)]
    starts = [(u[k], v[k], 0) for k in np.argsort(cost((u, v, 0)))[:3]]
    return min(minimize(cost, start, bounds=bounds, tol=1e-13).fun for start in starts)


def posterior(sensors, delays, sigmas_s, beam, steps=160, heights=(-np.inf, np.inf)):
    """The mean and covariance, by the midpoint rule in range and both angles."""
    u, v = (axis * (1 - 1 / steps) for axis in grid(steps))
    rays, step = directions(beam, u, v), 1e-6
    along = [directions(beam, u + step, v) - rays, directions(beam, u, v + step) - rays]
    solid_angles = np.linalg.norm(np.cross(*along), axis=1)
    ranges = C * (delays[0] + sigmas_s[0] * np.linspace(-6, 6, 49)) / 2
    points = sensors[0] + ranges[:, None, None] * rays
    distances = cdist(sensors, points.reshape(-1, 3)).reshape(-1, *points.shape[:2])
    chi2 = sum(
        ((ranges[:, None] + own) / C - delay) ** 2 / sigma**2
        for own, delay, sigma in zip(distances, delays, sigmas_s, strict=True)
    )
    chi2[(points[..., 2] < heights[0]) | (points[..., 2] > heights[1])] = np.inf
    if beam and beam.range_max_m:
        chi2[ranges > beam.range_max_m] = np.inf
    weights = (np.exp((chi2.min() - chi2) / 2) * solid_angles).ravel()
    points = points.reshape(-1, 3)
    return np.average(points, 0, weights), np.cov(points.T, aweights=weights, bias=True)
