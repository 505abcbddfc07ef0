"""What belongs to one time, as the sensors reported it: a dwell, an emission, a frame or a look."""

import math
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any, Self

import msgspec
from msgspec.structs import replace

from fusion_node.config.network import LOOKS, NO_TRANSMITTER
from fusion_node.model.links import Detection, Paths
from fusion_node.solver.model.beam import Beam, Vector
from fusion_node.wire.messages import Arrivals, Estimate, Report, decode_estimate

Picks = Mapping[int, int]  # by sensor: which of its report's delays
# The bytes of a `Fix` record, and the echoes that it has used.
FixOfEchoes = tuple[bytes, Picks]

_POSITION = attrgetter("position_m")
_encode = msgspec.msgpack.Encoder().encode


class Synchronised(Arrivals, gc=False):
    """A report on the time that all clocks have in common, with the same arrivals in the same order."""

    stated: Arrivals | None = None  # as its receiver sent it
    reference_us: int = 0  # what the reference's clock shows more than that time
    speed_share: float = 1.0  # the propagation speed that the beacons show, over the config's


def nameless(report: Report) -> Sequence[int]:
    """The detections of a report that a frame takes. Those with names are joined into rounds."""
    if report.emitters is None:
        return range(report.count)
    return [k for k, name in enumerate(report.emitters) if name is None]


def as_stated(report: Report) -> Report:
    return report.stated or report if isinstance(report, Synchronised) else report


def _placed(report: Report, site_m: Vector | None) -> Report:
    return replace(report, position_m=site_m) if site_m and not report.position_m else report


class Dwell(msgspec.Struct, gc=False):
    time_us: int
    reports: dict[int, Report]  # by the sensor's index
    opened_at: float = 0.0
    closed_at: float = 0.0
    key: int = 0  # the join's
    transmitter: int = 0
    is_uneven: bool = False  # whether a report has no delay, or several
    present: int = 0  # one bit for each sensor that has reported
    size: int = 0  # in the units of the join's quota
    estimates: int = 0
    dropped: int = 0  # detections
    failure: str | None = None  # why it gave none
    waits_for_us: float = math.inf  # the time of one that was still open when this closed
    is_out_of_time: bool = False  # whether its clock is too far from the others' for the tracker
    # The arrivals that the join has narrowly left out: each one's sensor, report and index.
    near_misses: Sequence[tuple[int, Report, int]] = ()
    # As the locator found them:
    lone_paths: Paths | None = None  # of the usual dwell, which needs no `detections`
    fixes: tuple[FixOfEchoes, ...] = ()
    detections: dict[int, list[Detection]] = msgspec.field(default_factory=dict)
    view: Beam | None = None  # the beam that held, if that is known

    @property
    def beam(self) -> Beam | None:
        """As the transmitter reported it."""
        own = self.reports.get(self.transmitter)
        return own.beam if own else None

    def positions_m(self, configured: Sequence[Vector]) -> tuple[Vector, ...]:
        """Where the sensors were: as reported, or else as configured."""
        if not any(map(_POSITION, self.reports.values())):
            return tuple(configured)
        positions = list(configured)
        for index, report in self.reports.items():
            positions[index] = report.position_m or positions[index]
        return tuple(positions)

    def place_sensors(self, sites_m: Mapping[int, Vector]) -> None:
        """Give these places to the sensors whose reports state none."""
        self.reports = {i: _placed(own, sites_m.get(i)) for i, own in self.reports.items()}

    @property
    def is_staggered(self) -> bool:
        """Whether its reports were made at different times, between which the targets have moved."""
        return False

    @property
    def is_of_one_signal(self) -> bool:
        """Whether the join has put together only what it takes for one target's, so that a sensor which
        has missed it has no report."""
        return False

    def echoes(self) -> list[tuple[int, int]]:
        """The sensor and the index of each delay that a fix may use."""
        return [(i, k) for i, report in self.reports.items() for k in range(report.count)]

    def echoes_set_aside(self) -> dict[str, int]:
        """How many more delays it holds, which no fix may use, by the reason."""
        return {}

    def joined_reports(self) -> list[tuple[int, Report]]:
        """Each report that the join has put in it, with its sensor."""
        return list(self.reports.items())

    def latest_reports(self) -> dict[int, Report]:
        """Each sensor's latest report, even if its clock is off."""
        return self.reports

    def simultaneous_report(self, sensor: int) -> Report | None:
        """That sensor's report, if all its delays count from this dwell's own transmission."""
        return self.reports.get(sensor)

    def set_aside(self, sensor: int) -> None:
        """Keep a sensor whose clock is off out of the fixes and the tracks."""
        del self.reports[sensor]

    def sensors_of_lone_target(self) -> list[int]:
        """The sensors that have an echo in it, or none if any of them has several."""
        counts = {i: len(report.delays_s) for i, report in self.reports.items() if report.delays_s}
        return sorted(counts) if max(counts.values(), default=0) == 1 else []

    def drop_absent_picks(self) -> None:
        """After some of its reports have been taken out."""

    def stated(self) -> tuple[str | None, float | None]:
        """The target's name and height, where it states them itself."""
        return None, None

    def renumbered(self, sensors: dict[int, int]) -> Self:
        """An unsolved copy of a lone target's dwell, with some sensors' reports given to others."""
        reports = {sensors.get(i, i): report for i, report in self.reports.items()}
        return replace(
            self,
            reports=reports,
            detections={},
            lone_paths=None,
            fixes=(),
            estimates=0,
            failure=None,
        )


class Emission(Dwell):
    """It is this kind's dwell. Its `time_us` is about that of the arrival that opened it."""

    picks: dict[int, int] = msgspec.field(default_factory=dict)  # by sensor: which of its delays
    signal: str | None = None
    reference_us: int = 0  # as in Synchronised. The locator adds this to `time_us`
    speed_share: float = 1.0
    transmitter: int = NO_TRANSMITTER
    zero_us: int = 0  # from which the paths of `detections` count
    _stated: tuple[str | None, float | None] | None = None

    @property
    def is_of_one_signal(self) -> bool:
        return True

    def echoes(self) -> list[tuple[int, int]]:
        return list(self.picks.items())

    def simultaneous_report(self, sensor: int) -> None:
        return None

    def sensors_of_lone_target(self) -> list[int]:
        return sorted(i for i in self.picks if self.reports[i].delays_s)

    def renumbered(self, sensors: dict[int, int]) -> Self:
        copy = super().renumbered(sensors)
        copy.picks = {sensors.get(i, i): k for i, k in self.picks.items()}
        return copy

    def drop_absent_picks(self) -> None:
        self.picks = {i: k for i, k in self.picks.items() if i in self.reports}

    def stated(self) -> tuple[str | None, float | None]:
        """The emitter and its height, as most of the receivers give them."""
        if self._stated is None:
            own: list[Any] = [(self.reports[i], self.picks[i]) for i in sorted(self.picks)]
            emitters = [r.emitters[k] for r, k in own if r.emitters and r.emitters[k] is not None]
            heights = [r.stated_heights_m[k] for r, k in own if r.stated_heights_m]
            heights = sorted(height_m for height_m in heights if height_m is not None)
            self._stated = (
                max(dict.fromkeys(emitters), key=emitters.count) if emitters else None,
                heights[len(heights) // 2] if heights else None,
            )
        return self._stated


class Frame(Dwell):
    """It is this kind's dwell. `reports` has each sensor's latest, and `time_us` is their mean."""

    # All the reports, with their sensors.
    in_order: list[tuple[int, Report]] = msgspec.field(default_factory=list)
    # Those of a link whose clock is off, which are in neither of the others.
    out_of_time: list[tuple[int, Report]] = msgspec.field(default_factory=list)
    is_one_target: bool = False  # as a row of a wide table is
    transmitter: int = NO_TRANSMITTER

    @property
    def is_staggered(self) -> bool:
        return not self.is_one_target

    def echoes(self) -> list[tuple[int, int]]:
        return [(i, k) for i, report in self.reports.items() for k in nameless(report)]

    def place_sensors(self, sites_m: Mapping[int, Vector]) -> None:
        super().place_sensors(sites_m)
        self.in_order = [(i, _placed(own, sites_m.get(i))) for i, own in self.in_order]

    def echoes_set_aside(self) -> dict[str, int]:
        if not self.in_order:
            return {}
        return {
            "superseded": _delay_count(self.in_order) - _delay_count(self.reports.items()),
            "out_of_time": _delay_count(self.out_of_time),
        }

    def joined_reports(self) -> list[tuple[int, Report]]:
        return self.in_order

    def latest_reports(self) -> dict[int, Report]:
        return self.reports | dict(self.out_of_time)

    def set_aside(self, sensor: int) -> None:
        super().set_aside(sensor)
        self.out_of_time += [entry for entry in self.in_order if entry[0] == sensor]
        self.in_order = [entry for entry in self.in_order if entry[0] != sensor]

    def simultaneous_report(self, sensor: int) -> None:
        return None

    def renumbered(self, sensors: dict[int, int]) -> Self:
        copy = super().renumbered(sensors)
        copy.is_one_target = True
        return copy


class Look(Dwell):
    """What a radar that sends plots has seen at one time, with any other links that looked then."""

    transmitter: int = LOOKS
    # A turning radar's looks go to the tracker a sector at a time. Its last says when that ended.
    sector_end_us: int | None = None

    def simultaneous_report(self, sensor: int) -> None:
        return None

    def sensors_of_lone_target(self) -> list[int]:
        return []


class Round(Look):
    """One target's detections, from links that have measured it in turn. `time_us` is their mean."""

    picks: dict[int, int] = msgspec.field(default_factory=dict)  # by sensor: which detection
    emitter: str | None = None

    @property
    def is_of_one_signal(self) -> bool:
        return True

    def echoes(self) -> list[tuple[int, int]]:
        return list(self.picks.items())


def _delay_count(reports: Iterable[tuple[int, Report]]) -> int:
    return sum(len(nameless(report)) for _, report in reports)


class Located(msgspec.Struct, gc=False):
    """An estimate and its dwell. Most estimates are only published, and are never decoded."""

    dwell: Dwell
    flags: tuple[str, ...]
    fix: FixOfEchoes
    _message: bytes
    _estimate: Estimate | None = None
    is_tracked: bool = False  # whether a confirmed track had taken its echoes before it was made
    is_doubtful: bool = False  # whether it may be of clutter or of multipath

    @property
    def estimate(self) -> Estimate:
        if self._estimate is None:
            self._estimate = decode_estimate(self._message)
        return self._estimate

    def to_revise(self) -> Estimate:
        """The estimate, for a caller that will change it."""
        estimate, self._message = self.estimate, b""
        return estimate


def messages_of(solved: "Solved") -> list[bytes]:
    return [each._message or _encode(each._estimate) for each in solved]


Solved = list[Located]
