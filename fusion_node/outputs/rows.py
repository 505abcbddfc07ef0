"""Estimates and tracks as rows of CSV."""

import re
from collections.abc import Sequence

from fusion_node.config.network import Network
from fusion_node.errors import printable
from fusion_node.wire.messages import Estimate, Event, Geodetic, Track

Row = list[object]

_PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]


def _vector(prefix: str, unit: str) -> list[str]:
    return [f"{prefix}{axis}_{unit}" for axis in "xyz"]


def _matrix(prefix: str, unit: str) -> list[str]:
    return [f"{prefix}covariance_{'xyz'[i]}{'xyz'[j]}_{unit}" for i, j in _PAIRS]


_POSITION = [*_vector("", "m"), *_matrix("", "m2")]
_NUMBERS = [*_POSITION, *_vector("posterior_", "m"), *_matrix("posterior_", "m2")]
_VELOCITY = [*_vector("velocity_", "mps"), *_matrix("velocity_", "m2ps2")]
_GEODETIC = ["latitude_deg", "longitude_deg", "height_m"]
TEXT_COLUMNS = frozenset(
    (
        "flags",
        "outliers",
        "reason",
        "signal",
        "emitter",
        "transmitter",
        "outlier_angles",
        "ended",
        "zones",
    )
)


def _seconds(time_us: int | None) -> str:
    if time_us is None:
        return ""
    digits = str(abs(time_us)).zfill(7)
    return f"{'-' * (time_us < 0)}{digits[:-6]}.{digits[-6:]}"


def _upper(matrix: Sequence[list[float]]) -> list[float]:
    """Of a three by three matrix, in the order of `_PAIRS`."""
    return matrix[0] + matrix[1][1:] + matrix[2][2:]


def _place(at: Geodetic | None) -> list[float]:
    return [at.latitude_deg, at.longitude_deg, at.height_m] if at else []


def _as_text(cell: str | None) -> str:
    """A spreadsheet would take some names for formulas, and a terminal some for commands."""
    if not cell:
        return ""
    return ("'" if cell.startswith(("-", "+", "=", "@")) else "") + printable(cell, len(cell))


def as_cell(cell: str) -> str:
    """A user's own cell. A number stays one, with its sign."""
    return cell if re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell) else _as_text(cell)


class EstimateRows:
    def __init__(self, network: Network, has_rates: bool, has_names: bool = False) -> None:
        self._name_columns, self._has_rates = network.kind.name_columns, has_rates
        self._has_transmitter = len(network.config.transmitters) > 1
        self._ends_in_name = has_names and not self._name_columns
        self._has_angles = network.has_angles
        self.header = [
            *("time_s", *_NUMBERS, "flags", "outliers", "reason"),
            *(_GEODETIC if network.frame else ()),
            *self._name_columns,
            *(_VELOCITY if has_rates else ()),
            *(("transmitter",) if self._has_transmitter else ()),
            *(("emitter",) if self._ends_in_name else ()),
            *(("outlier_angles",) if self._has_angles else ()),
        ]

    def of(self, estimate: Estimate) -> Row:
        cells: Row = [
            *(_seconds(estimate.time_us), *estimate.position_m, *_upper(estimate.covariance_m2)),
            *(*estimate.posterior_mean_m, *_upper(estimate.posterior_covariance_m2)),
            " ".join(estimate.flags),
            _as_text(" ".join([echo.sensor for echo in estimate.measurements if echo.outlier])),
            "",
            *_place(estimate.geodetic),
        ]
        if len(cells) == len(self.header):
            return cells
        cells += (_as_text(getattr(estimate, name)) for name in self._name_columns)
        if self._has_rates and estimate.velocity_mps and estimate.velocity_covariance_m2ps2:
            cells += *estimate.velocity_mps, *_upper(estimate.velocity_covariance_m2ps2)
        last = [estimate.transmitter] if self._has_transmitter else []
        if self._ends_in_name:
            last.append(estimate.emitter)
        if self._has_angles:
            last.append(" ".join(f"{a.sensor}:{a.quantity}" for a in estimate.angles if a.outlier))
        return [*self._filled(cells)[: len(self.header) - len(last)], *map(_as_text, last)]

    def unsolved(self, time_us: int | None, reason: str) -> Row:
        return self._filled([_seconds(time_us), *[""] * (len(_NUMBERS) + 2), reason])

    def _filled(self, cells: Row) -> Row:
        return [*cells, *[""] * (len(self.header) - len(cells))]


def track_header(network: Network) -> list[str]:
    shared = [f"covariance_{a}v{b}_m2ps" for a in "xyz" for b in "xyz"]
    geodetic = _GEODETIC if network.frame else []
    return [
        "time_s",
        "track",
        *_POSITION,
        *_VELOCITY,
        *shared,
        "ended",
        *geodetic,
        "emitter",
        "probability",
        *["zones"] * bool(network.config.zones),
    ]


def track_row(track: Track, has_zones: bool = False) -> Row:
    whole = track.state_covariance
    return [
        *(_seconds(track.time_us), track.track, *track.position_m, *_upper(track.covariance_m2)),
        *(
            *track.velocity_mps,
            *_upper([row[3:] for row in whole[3:]]),
            *(x for row in whole[:3] for x in row[3:]),
        ),
        *(str(track.ended).lower(), *_place(track.geodetic), _as_text(track.emitter)),
        track.probability,
        *([_as_text(" ".join(track.zones))] if has_zones else ()),
    ]


def event_header(network: Network) -> list[str]:
    of_zone = "zone", "track", "numbering", "emitter", "ended", *_vector("", "m")
    return [
        "time_s",
        "kind",
        *of_zone,
        *(_GEODETIC if network.frame else ()),
        "code",
        "sensor",
        "message",
    ]


def event_row(event: Event, has_place: bool) -> Row:
    ended, nowhere = "" if event.ended is None else str(event.ended).lower(), [""] * 3
    position: Sequence[object] = event.position_m or nowhere
    place: Sequence[object] = _place(event.geodetic) or nowhere
    return [
        *(_seconds(event.time_us), event.kind, _as_text(event.zone), event.track, event.numbering),
        *(_as_text(event.emitter), ended, *position, *(place if has_place else ())),
        *map(_as_text, (event.code, event.sensor, event.message)),
    ]
