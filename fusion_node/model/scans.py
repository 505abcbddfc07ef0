"""Reports as the rows that the kernels take."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from fusion_node.config.network import Network
from fusion_node.model import rows
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, beam_tangents, range_limits
from fusion_node.wire.messages import Report

_STILL = (0.0, 0.0, 0.0)


@lru_cache(maxsize=4096)
def beam_row(beam: Beam | None, origin_m: Vector) -> tuple[float, ...]:
    forward, left, up = beam_axes(beam)
    return (*origin_m, *forward, *left, *up, *beam_tangents(beam), *range_limits(beam))


def _channel(
    network: Network, sensor: int, own: Report | None, transmitter: Report | None, lag_s: float
) -> list[float]:
    """All of its row but the number of echoes."""
    site, source = network.positions_m[sensor], network.sources_m[sensor]
    return [
        *((own and own.position_m) or site),
        *((transmitter and transmitter.position_m) or source),
        *((own and own.velocity_mps) or _STILL),
        *((transmitter and transmitter.velocity_mps) or _STILL),
        *(float(network.legs), float(sensor), lag_s),
    ]


@lru_cache(maxsize=4)
def _still_channels(network: Network) -> list[list[float]]:
    return [_channel(network, i, None, None, 0.0) for i in range(len(network.ids))]


class Echoes:
    """Some channels and their echoes, as flat lists."""

    __slots__ = ("_network", "_still", "channels", "echoes")

    def __init__(self, network: Network) -> None:
        self._network, self._still = network, _still_channels(network)
        self.channels: list[float] = []
        self.echoes: list[float] = []

    @property
    def channel_count(self) -> int:
        return len(self.channels) // rows.CHANNEL_COLUMNS

    @property
    def echo_count(self) -> int:
        return len(self.echoes) // rows.ECHO_COLUMNS

    def add(
        self,
        sensor: int,
        report: Report,
        offset_m: float,
        indices: Sequence[int] | None = None,
        transmitter: Report | None = None,
        lag_s: float = 0.0,
    ) -> None:
        """A report's echoes, or those of `indices`. `offset_m` makes a path of speed × delay."""
        network, delays, sigmas = self._network, report.delays_s, report.sigma_s
        own, rates = range(len(delays)) if indices is None else indices, report.rates_mps
        channel = self._still[sensor]
        if (
            lag_s
            or report.position_m
            or report.velocity_mps
            or (transmitter and (transmitter.position_m or transmitter.velocity_mps))
        ):
            channel = _channel(network, sensor, report, transmitter, lag_s)
        self.channels += channel
        self.channels.append(len(own))
        speed, rate_sigmas = network.speed_mps, rates and report.rate_sigma_mps
        for k in own:
            self.echoes += (
                speed * delays[k] + offset_m,
                speed * sigmas[k] if sigmas else network.sigmas_m[sensor],
                math.nan if not rates or (rate := rates[k]) is None else rate,
                rate_sigmas[k] if rate_sigmas else network.rate_sigmas_mps[sensor],
            )

    def add_height(self, height_m: float) -> None:
        """One that the target states."""
        self.channels += (*_STILL * 4, 0, 0, 0.0, 1)
        self.echoes += (height_m, self._network.stated_height_sigma_m, math.nan, 1.0)

    def centre_rates(self) -> None:
        """Take off what an emitter's unknown carrier adds to all, as far as the rates show it."""
        own = slice(rows.RATE, None, rows.ECHO_COLUMNS)
        if known := sorted(rate for rate in self.echoes[own] if rate == rate):
            self.echoes[own] = [rate - known[len(known) // 2] for rate in self.echoes[own]]


def table_of(values: Sequence[float], columns: int) -> Floats:
    return np.fromiter(values, np.float64, len(values)).reshape(-1, columns)


def tables_of(parts: Iterable[Echoes]) -> tuple[Floats, Floats]:
    """The channels of all, and their echoes."""
    channels: list[float] = []
    echoes: list[float] = []
    for part in parts:
        channels += part.channels
        echoes += part.echoes
    return table_of(channels, rows.CHANNEL_COLUMNS), table_of(echoes, rows.ECHO_COLUMNS)
