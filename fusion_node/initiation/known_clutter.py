"""The tracker's clutter map, as the searches for estimates see it."""

import numpy as np

from fusion_node.config.network import Network
from fusion_node.model.clutter import ClutterMap
from fusion_node.model.records import SensorModel, sensor_table
from fusion_node.numerics.records import Records

_RENEWAL_US = 1_000_000


class KnownClutter:
    """It is a copy that is renewed by the reports' time, so that no estimate depends on how far the
    tracker happens to have got. With no tracker it stays empty, and the config's density holds."""

    def __init__(self, network: Network) -> None:
        self._tables = ClutterMap.untouched_zeros(), sensor_table(network)
        self._is_read, self._renewed_us = False, 0

    def read(self) -> tuple[Records[ClutterMap], Records[SensorModel]]:
        self._is_read = True
        return self._tables

    def is_stale(self, time_us: int) -> bool:
        """A node whose dwells need no search never pays for a copy."""
        return self._is_read and abs(time_us - self._renewed_us) >= _RENEWAL_US

    def renew(self, time_us: int, clutter: ClutterMap, sensors: Records[SensorModel]) -> None:
        own, own_sensors = self._tables[0][0], self._tables[1]
        own.density, own.rate_span, own.weight = clutter.density, clutter.rate_span, clutter.weight
        rows = np.unique(sensors["slot"] % len(own.scans))
        own.scans[rows] = clutter.scans[rows]
        own.cells.view(np.int64, np.ndarray)[:] = clutter.cells.view(np.int64, np.ndarray)
        own_sensors[:] = sensors
        self._is_read, self._renewed_us = False, time_us
