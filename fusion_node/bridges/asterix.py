"""Tracks and estimates as Eurocontrol's ASTERIX: CAT062 1.19, CAT015 1.1 and CAT020 1.10.

libasterix wraps a value that does not fit its field, so each is made a whole number of steps here. A
value that does not fit is left out with its item. A deviation is rounded up, and stops at the
field's greatest, which stands for that or more.
"""

import math
from typing import Any

import numpy as np
from asterix import generated

from fusion_node.bridges.heights import is_height_known
from fusion_node.bridges.sbs import address_of
from fusion_node.bridges.track_numbers import TrackNumbers
from fusion_node.config.geodesy import turn_between
from fusion_node.numerics.arrays import Floats
from fusion_node.wire.messages import Estimate, Geodetic, Track

Items = dict[str, Any]

_FEET_STEP_M = 6.25 * 0.3048
_CORRELATION_STEPS = 128
_LOWEST_M, _HIGHEST_M = -1500 * 0.3048, 150_000 * 0.3048  # the range of I062/130
_TRIANGULATED, _FROM_COVERAGE, _MULTILATERATED = 3, 4, 7  # the sources of a track's height
_MONOSTATIC, _MULTISTATIC, _OTHER = range(3)
_SENSOR_CENTRIC_PLOT = 3


def _signed(value: float, step: float, bits: int) -> int | None:
    """In two's complement."""
    steps = round(value / step)
    return steps % (1 << bits) if -(1 << bits - 1) <= steps < 1 << bits - 1 else None


def _deviation(variance: float, step: float, bits: int) -> int:
    return min(max(math.ceil(math.sqrt(variance) / step), 1), (1 << bits) - 1)


def _time_of_day(time_us: int) -> int:
    return time_us % 86_400_000_000 * 128 // 1_000_000


def _place(at: Geodetic, bits: int) -> tuple[int, int]:
    step = 180 / 2**bits
    longitude = (round(at.longitude_deg / step) + 2**bits) % 2 ** (bits + 1) - 2**bits
    return round(at.latitude_deg / step) % 2**32, longitude % 2**32


def _whole(items: Items) -> Items:
    """Without those that have a value that did not fit."""
    return {
        name: value
        for name, value in items.items()
        if value is not None and not (isinstance(value, tuple) and None in value)
    }


def correlations(covariance: Floats) -> list[int]:
    """Those of xy, xz and yz in steps, drawn towards zero until the matrix is positive definite."""
    sigmas = np.sqrt(covariance.diagonal())
    exact = (covariance / sigmas / sigmas[:, None])[np.triu_indices(3, 1)].tolist()
    n = _CORRELATION_STEPS
    for scale in np.arange(n, -1, -0.5).tolist():
        a, b, c = (min(max(round(scale * value), 1 - n), n - 1) for value in exact)
        if n**3 + 2 * a * b * c - n * (a * a + b * b + c * c) > 0:  # the determinant
            break
    return [a, b, c]


def _geometry_of(estimate: Estimate) -> int:
    """A fix of bearings has no path, and a plot has only its radar's own."""
    if not estimate.measurements:
        return _OTHER
    is_own = all(echo.sensor == estimate.transmitter for echo in estimate.measurements)
    return _MONOSTATIC if is_own else _MULTISTATIC


class Encoder:
    """Velocities and covariances go on the east, north and up of the target's own place."""

    def __init__(self, sac: int, sic: int) -> None:
        self.origin = Geodetic(0.0, 0.0, 0.0)  # the node's, for its bridge to set
        self._source = sac, sic
        self.is_multilateration = False
        self._numbers = TrackNumbers()

    def ends(self, run: int, numbering: int | None, now: float) -> list[bytes]:
        """Of the tracks that a node which restarted has forgotten."""
        return [self.track(track) for track in self._numbers.orphans(run, numbering, now)]

    def track(self, track: Track) -> bytes:
        at, turn = self._turn_to(track.geodetic)
        number, is_new = self._numbers.number_of(track)
        east, north, climb = (turn @ track.velocity_mps).tolist()
        whole = np.array(track.state_covariance)
        place, speed = turn @ whole[:3, :3] @ turn.T, turn @ whole[3:, 3:] @ turn.T
        x, y = (_deviation(place[k, k], 0.5, 16) for k in (0, 1))
        # The signed root of the covariance, which must stay below the root of the deviations' product.
        root = min(round(math.sqrt(abs(place[0, 1])) / 0.5), math.isqrt(x * y - 1), 2**15 - 1)
        accuracies = {
            "APC": (x, y),
            "COV": int(math.copysign(root, place[0, 1])) % 2**16,
            "AGA": _deviation(place[2, 2], _FEET_STEP_M, 8),
            "ATV": tuple(_deviation(speed[k, k], 0.25, 8) for k in (0, 1)),
            "ARC": _deviation(speed[2, 2], _FEET_STEP_M / 60, 8),
        }
        source = _MULTILATERATED if self.is_multilateration else _TRIANGULATED
        items = {
            "070": _time_of_day(track.time_us),
            "105": _place(at, 25),
            "130": _signed(at.height_m, _FEET_STEP_M, 16)
            if _LOWEST_M <= at.height_m <= _HIGHEST_M
            else None,
            "380": None if (address := address_of(track.emitter)) is None else {"ADR": address},
            "185": (_signed(east, 0.25, 16), _signed(north, 0.25, 16)),
            "220": _signed(climb, _FEET_STEP_M / 60, 16),
            "040": number,
            "080": (
                (0, 0, 1, source if is_height_known(place) else _FROM_COVERAGE, 0, None),
                (0, int(track.ended), int(is_new), 0, 0, 0, 0, None),
            ),
            "500": accuracies,
        }
        return self._block(generated.Cat_062_1_19, items)

    def radar_plot(self, estimate: Estimate) -> bytes:
        at, turn = self._turn_to(estimate.geodetic)
        spread = turn @ estimate.covariance_m2 @ turn.T
        xy, xz, yz = (steps % 256 for steps in correlations(spread))
        level = (_deviation(spread[0, 0], 0.25, 16), _deviation(spread[1, 1], 0.25, 16), xy)
        height = _signed(at.height_m, 0.01, 24)
        items = {
            "000": (_SENSOR_CENTRIC_PLOT, 1),
            "020": ((_geometry_of(estimate), 0, 0, 0, None),),
            "145": _time_of_day(estimate.time_us),
            "600": {"P84": _place(at, 31), "HPP": level},
            "601": _whole(
                {"GH": height, "SDGH": _deviation(spread[2, 2], 0.01, 24), "COGHHP": (xz, yz)}
            ),
        }
        return self._block(generated.Cat_015_1_1, items)

    def emitter_plot(self, estimate: Estimate) -> bytes:
        at, turn = self._turn_to(estimate.geodetic)
        spread = turn @ estimate.covariance_m2 @ turn.T
        # In quarters, and towards zero, so that the ellipse stays one.
        quarters = math.trunc(correlations(spread)[0] * 4 / _CORRELATION_STEPS) % 2**16
        address = address_of(estimate.emitter)
        # A set bit names the technology: Mode S, or else "other". libasterix has the opposite sense.
        technology = (0, int(address is not None), 0, 0, 0, 0, int(address is None), None)
        level = (_deviation(spread[0, 0], 0.25, 16), _deviation(spread[1, 1], 0.25, 16), quarters)
        items = {
            "020": (technology,),
            "220": address,
            "140": _time_of_day(estimate.time_us),
            "041": _place(at, 25),
            "105": _signed(at.height_m, _FEET_STEP_M, 16),
            "500": {"SDP": level, "SDH": _deviation(spread[2, 2], 0.5, 16)},
        }
        return self._block(generated.Cat_020_1_10, items)

    def _turn_to(self, at: Geodetic | None) -> tuple[Geodetic, Floats]:
        assert at is not None
        return at, turn_between(self.origin, at)

    def _block(self, category: Any, items: Items) -> bytes:
        record = category.cv_record.create(_whole({"010": self._source} | items))
        return bytes(category.create([record]).unparse().to_bytes())
