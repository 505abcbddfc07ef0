"""The angles at which a sensor sees points. It shares no formula with the node's own model."""

from functools import lru_cache

import numpy as np
import pymap3d

from fusion_node.config.air import apparent_offsets_m
from fusion_node.config.network import Network
from fusion_node.config.schema import Site
from sim.noise import Floats


@lru_cache(maxsize=4096)
def _axes_at(origin: Site, site_m: tuple[float, ...]) -> Floats:
    """The rotation from an origin's east, north and up to those of a site."""
    here = origin.latitude_deg, origin.longitude_deg
    there = pymap3d.enu2geodetic(*site_m, *here, origin.height_m)[:2]
    return np.array(pymap3d.ecef2enuv(*pymap3d.enu2uvw(*np.eye(3), *here), *there))


def angles_deg(network: Network, site_m: Floats, points_m: Floats) -> tuple[Floats, Floats]:
    """Azimuths from the site's own true north, and elevations from its own horizontal, of the rays
    that the air has bent on their way from these (n, 3) points."""
    lines = apparent_offsets_m(network.world, site_m, points_m)
    if network.frame:
        lines = lines @ _axes_at(network.frame.origin, tuple(site_m.tolist())).T
    east, north, up = lines.T
    azimuths, elevations = np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))
    return np.degrees(azimuths) % 360, np.degrees(elevations)
