"""States and scans for the tests that call the filters' kernels, and the models written out in NumPy."""

import math

import numpy as np
from scipy.linalg import expm

from fusion_node.config.network import Motion
from fusion_node.config.schema import Targets
from fusion_node.filtering.gaussian import STATE, TURN_RATE, Gaussian
from fusion_node.model.fixes import gaussian_fix
from fusion_node.model.links import Detection, Links
from fusion_node.model.records import SIZE, blank_scan, sensor_table
from fusion_node.model.scan import Cursor, Scan, load_scan, pack
from fusion_node.tracking.records import Store, TrackState
from fusion_node.tracking.tracker import first_memory
from tests.support.geometry import finite_differences
from tests.support.networks import network_of

UP = (0.36, -0.48, 0.8)  # along no axis, so that no term drops out
LIMITS = Motion(400.0, 100.0, 30.0)
SITES_M = np.array(
    [[0, 0, 0], [15e3, 2e3, 50], [-3e3, 14e3, 200], [-9e3, -11e3, 20], [8e3, -9e3, 0]]
)
SIGMA_M = 10.0
NETWORK = network_of(SITES_M, SIGMA_M, targets=Targets(0.0))
LINKS = Links(NETWORK)


def random_gaussian(rng, position_sigma=20.0, velocity_sigma=5.0):
    """An aircraft over the sites. All the entries that last are correlated."""
    sigmas = np.array([*[position_sigma] * 3, *[velocity_sigma] * 3, 0.01, 10.0])
    root = sigmas[:, None] * rng.normal(0, (2 * STATE) ** -0.5, (STATE, 2 * STATE))
    state = Gaussian.new(covariance=np.eye(SIZE))
    state.mean[:STATE] = (4e3, 3e3, 7e3, 150, -90, 5, 0.03, 0) + sigmas * rng.normal(size=STATE)
    state.covariance[:STATE, :STATE] = root @ root.T
    return state


def lasting(state):
    """Copies of the mean and the covariance of the entries that last from scan to scan."""
    return state.mean[:STATE].copy(), state.covariance[:STATE, :STATE].copy()


def assert_moments(found, expected, tolerance=1e-9):
    """Two pairs of a mean and a covariance agree, in units of the expected deviations."""
    sigmas = np.sqrt(np.diag(expected[1]))
    np.testing.assert_allclose((found[0] - expected[0]) / sigmas, 0, atol=tolerance)
    np.testing.assert_allclose(
        (found[1] - expected[1]) / np.outer(sigmas, sigmas), 0, atol=tolerance
    )


def flown_on(x, up, dt, turns=True):
    """The state after dt, by the matrix exponential of p' = v and v' = ω·up × v."""
    system = np.zeros((6, 6))
    system[:3, 3:], system[3:, 3:] = np.eye(3), turns * x[TURN_RATE] * np.cross(up, np.eye(3)).T
    return np.concatenate([expm(system * dt) @ x[:6], x[6:]])


def paths_of(position_m):
    """From the first site by way of a target to each."""
    legs = np.linalg.norm(position_m - SITES_M, axis=1)
    return legs + legs[0]


def paths_by_state(x):
    return finite_differences(lambda own: paths_of(own[:3]), x, 1e-2)


def new_tables():
    """A tracker's memory, scan, tracks and sensors, before it has seen anything."""
    return first_memory(NETWORK), blank_scan(NETWORK), TrackState.zeros(8), sensor_table(NETWORK)


def new_store():
    memories, scans, tracks, sensors = new_tables()
    return Store(memories[0], scans[0], tracks, sensors)


def scan_of(paths_m, time_s=0.0, fixes_m=()):
    """`paths_m` has a row for each link. The fix at the n-th place is of each link's n-th echo."""
    scan = Scan(LINKS, round(1e6 * time_s))
    for sensor, own in enumerate(paths_m):
        scan.add(sensor, [Detection(path, SIGMA_M, math.nan, 1.0, n) for n, path in enumerate(own)])
    for n, position_m in enumerate(fixes_m):
        slopes = paths_by_state(position_m) / SIGMA_M
        fix = gaussian_fix(position_m, np.linalg.inv(slopes.T @ slopes))
        scan.add_fix(fix, dict.fromkeys(range(len(paths_m)), n))
    return scan


def load(store, scan):
    load_scan(store.scan, store.sensors, *pack([scan], 0), Cursor(0, 0))
