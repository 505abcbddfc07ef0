"""A turning radar's plots as CAT048, with a north mark of CAT034 in each turn."""

import struct
from collections.abc import Iterable, Iterator

from fusion_node.bridges.asterix_in.records import NAUTICAL_MILE_M
from fusion_node.bridges.sbs import address_of
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.wire.messages import Report

_PRIMARY, _MODE_S = 0x20, 0xA0  # in I048/020
_FLIGHT_LEVEL_STEP_M, _LONGEST_STEPS = 25 * 0.3048, 0xFFFF


def _block(category: int, record: bytes) -> bytes:
    return struct.pack(">BH", category, 3 + len(record)) + record


def _time_of_day(time_us: int) -> bytes:
    return (round(time_us * 128 / 1e6) % (86_400 * 128)).to_bytes(3)


class Encoder:
    """For the radars that have a `sac` and a `sic`."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.radars = {
            own.id: own for own in network.config.all_transmitters if own.sac is not None
        }
        self._latest_deg: dict[str, float] = {}
        if not self.radars:
            raise InputError(
                f"{network.path}: no transmitter has sac and sic; try --scenario airport"
            )

    def blocks(self, reports: Iterable[Report]) -> Iterator[bytes]:
        for report in reports:
            radar = self.radars[report.sensor]
            source = bytes((radar.sac or 0, radar.sic or 0))
            for k, azimuth_deg in enumerate(report.azimuths_deg or ()):
                azimuth_deg = (azimuth_deg or 0.0) % 360
                if radar.scan_period_s and azimuth_deg < self._latest_deg.get(radar.id, 0.0) - 180:
                    north_us = report.time_us - round(1e6 * radar.scan_period_s * azimuth_deg / 360)
                    period = round(128 * radar.scan_period_s).to_bytes(2)
                    yield _block(34, b"\xe8" + source + b"\x01" + _time_of_day(north_us) + period)
                self._latest_deg[radar.id] = azimuth_deg
                yield _block(48, self._plot(source, report, k, azimuth_deg))

    def _plot(self, source: bytes, report: Report, k: int, azimuth_deg: float) -> bytes:
        range_m = report.delays_s[k] * self._network.speed_mps / 2
        steps = min(max(round(256 * range_m / NAUTICAL_MILE_M), 0), _LONGEST_STEPS)
        address = address_of(report.emitters[k]) if report.emitters else None
        height_m = report.stated_heights_m[k] if report.stated_heights_m else None
        items = (
            source
            + _time_of_day(report.time_us)
            + bytes([_PRIMARY if address is None else _MODE_S])
        )
        items += struct.pack(">HH", steps, round(azimuth_deg * 2**16 / 360) % 2**16)
        if height_m is not None:
            level = (height_m - self._network.config.node.geoid_height_m) / _FLIGHT_LEVEL_STEP_M
            items += (round(level) & 0x3FFF).to_bytes(2)
        present = 0xF0 | (0 if height_m is None else 0x04)
        if address is None:
            return bytes([present]) + items
        return bytes([present | 1, 0x80]) + items + address.to_bytes(3)
