"""Level flight due north at 230 m/s, 100 km east of an origin at 60° north. There, up leans by 0.9°
and north is turned by 1.6°. The figures are pymap3d's, and owe nothing to the node's own geodesy."""

import numpy as np
import pymap3d

ORIGIN = {"latitude_deg": 60.0, "longitude_deg": 10.0, "height_m": 0.0}
PLACE = {"latitude_deg": 60.0, "longitude_deg": 11.8, "height_m": 10_000.0}
SIGMAS_M = (2000, 500, 30)


def local_m(latitude_deg, longitude_deg, height_m):
    place = pymap3d.geodetic2enu(latitude_deg, longitude_deg, height_m, *ORIGIN.values())
    return [float(value) for value in place]


def far_track(run=1, seq=0):
    """Its message, as plain values."""
    position_m = local_m(*PLACE.values())
    steps = [local_m(*pymap3d.enu2geodetic(*100 * axis, *PLACE.values())) for axis in np.eye(3)]
    axes = (np.array(steps) - position_m) / 100
    covariance_m2 = axes.T @ np.diag(np.square(SIGMAS_M)) @ axes
    return {
        **{"v": 1, "node": "far", "run": run, "seq": seq, "track": 1, "time_us": 0, "ended": False},
        "position_m": position_m,
        "velocity_mps": (230 * axes[1]).tolist(),
        "covariance_m2": covariance_m2.tolist(),
        "state_covariance": np.kron(np.eye(2), covariance_m2).tolist(),
        "geodetic": PLACE,
    }
