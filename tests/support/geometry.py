"""Links and worlds for the tests that call the measurement model's kernels."""

import numpy as np

from fusion_node.solver.model.measurement import Link
from fusion_node.solver.model.paths import set_path
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M, POLAR_RADIUS_M, World


def round_world(latitude_deg=50.0, refractivity=0.0):
    """Its local origin lies on the ellipsoid, at this latitude."""
    cosine, sine = np.cos(np.radians(latitude_deg)), np.sin(np.radians(latitude_deg))
    a, b = EQUATORIAL_RADIUS_M, POLAR_RADIUS_M
    outward, northward = np.array([a * a * cosine, b * b * sine]) / np.hypot(a * cosine, b * sine)
    centre = (0.0, outward * sine - northward * cosine, -outward * cosine - northward * sine)
    return World(refractivity=refractivity, earth=(centre, (0.0, cosine, sine)))


WORLDS = {"flat": World(), "round": round_world(), "air": round_world(refractivity=315.0)}


def ground_sites(rng, count, spread_m=20e3):
    return rng.uniform((-spread_m, -spread_m, 0), (spread_m, spread_m, 500), (count, 3))


def links_of(sites, transmitters=0.0, legs=2, measured=0.0, sigmas=1.0, shares_offset=True):
    """A link for each site. The other arguments broadcast."""
    links = Link.zeros(len(sites))
    columns = np.broadcast_arrays(legs, measured, sigmas, np.zeros(len(sites)))[:3]
    for link, site, *values in zip(links, sites, *columns, strict=True):
        set_path(link, tuple(site), *values)
    ends = np.broadcast_to(transmitters, (len(sites), 3)).T
    links["transmitter_x"], links["transmitter_y"], links["transmitter_z"] = ends
    links["shares_offset"] = shares_offset
    return links


def finite_differences(function, point, step):
    """Central differences of a function of a vector. The last axis is the vector's."""
    steps = step * np.eye(len(point))
    slopes = [np.subtract(function(point + h), function(point - h)) / (2 * step) for h in steps]
    return np.stack(slopes, axis=-1)
