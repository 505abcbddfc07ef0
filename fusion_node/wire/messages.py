"""The wire types. Each message is two frames: a topic, then one of these as a MessagePack map."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
from msgspec import Meta

from fusion_node.solver.model.beam import Beam

VERSION = 1
MAX_MESSAGE_BYTES = 256 * 1024
MAX_DELAYS = 1024
MAX_NAME = 128
UNEQUAL = "do not match"
# Deep nesting under an unknown key raises RecursionError, and a broken string UnicodeDecodeError.
DECODE_ERRORS = (msgspec.DecodeError, RecursionError, UnicodeDecodeError)

Int64 = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Coordinate = Annotated[float, Meta(ge=-1e10, le=1e10)]
Sigma = Annotated[float, Meta(gt=0, le=1e10)]
Azimuth = Annotated[float, Meta(ge=-180, le=360)]
Elevation = Annotated[float, Meta(ge=-90, le=90)]
AngleSigma = Annotated[float, Meta(ge=1e-9, le=90)]
Name = Annotated[str, Meta(max_length=MAX_NAME)]


def topic(kind: str, name: str) -> bytes:
    """The first frame of a "delay", "estimate", "track", "event" or "status" message."""
    return f"{kind}/{name}/".encode()


class Report(msgspec.Struct, omit_defaults=True, gc=False):
    """What one sensor heard in one dwell."""

    v: int
    sensor: str
    time_us: Int64
    delays_s: list[float]
    seq: int | None = None
    sigma_s: list[Sigma] | None = None
    position_m: tuple[Coordinate, Coordinate, Coordinate] | None = None
    beam: Beam | None = None
    rates_mps: list[Coordinate | None] | None = None
    rate_sigma_mps: list[Sigma] | None = None
    velocity_mps: tuple[Coordinate, Coordinate, Coordinate] | None = None
    azimuths_deg: list[Azimuth | None] | None = None
    elevations_deg: list[Elevation | None] | None = None
    azimuth_sigma_deg: list[AngleSigma] | None = None
    elevation_sigma_deg: list[AngleSigma] | None = None
    emitters: list[Name | None] | None = None
    stated_heights_m: list[Coordinate | None] | None = None
    antenna_azimuth_deg: Azimuth | None = None  # where a turning radar points at `time_us`

    @property
    def count(self) -> int:
        """How many detections it has. A direction finder's have no delays."""
        return len(self.delays_s or self.azimuths_deg or ())

    def unequal_lists(self) -> str | None:
        """What is wrong with the lengths of the lists beside its delays and their sigmas, if anything."""
        count, unit = self.count, "delays" if self.delays_s or not self.count else "azimuths_deg"
        for name in _OF_EACH_DETECTION:
            if (own := getattr(self, name)) is not None and len(own) != count:
                return f"{len(own)} {name} {UNEQUAL} {count} {unit}"
        return None


_OF_EACH_DETECTION = (
    *("rates_mps", "rate_sigma_mps", "emitters", "stated_heights_m"),
    *("azimuths_deg", "elevations_deg", "azimuth_sigma_deg", "elevation_sigma_deg"),
)


def frames_of(report: Report) -> list[bytes]:
    # `float` turns NumPy's scalars, which a beam may hold, into numbers that can be sent.
    return [topic("delay", report.sensor), msgspec.msgpack.encode(report, enc_hook=float)]


class Arrivals(Report, omit_defaults=True, gc=False):
    """What one receiver of a tdoa network heard. Its delays count from any `time_us` that it picks."""

    signals: list[Name] | None = None
    beacon_positions_m: list[tuple[Coordinate, Coordinate, Coordinate] | None] | None = None

    def __post_init__(self) -> None:
        if self.beam is not None:
            raise ValueError('beam belongs to a network of kind = "active"')
        count = len(self.delays_s)
        if self.signals is not None and len(self.signals) != count:
            raise ValueError(f"{len(self.signals)} signals {UNEQUAL} {count} delays")
        if self.beacon_positions_m is not None and len(self.beacon_positions_m) != count:
            raise ValueError(
                f"{len(self.beacon_positions_m)} beacon_positions_m {UNEQUAL} {count} delays"
            )


class Measurement(msgspec.Struct, omit_defaults=True, gc=False):
    """One echo of an estimate: `index` points into that sensor's `delays_s`."""

    sensor: str
    index: int
    range_m: float
    residual_m: float
    outlier: bool
    path_m: float | None = None  # None only from a node that predates it
    sigma_m: float | None = None
    time_us: int | None = None  # of its report, in a tdoa network


class MeasuredAngle(msgspec.Struct, omit_defaults=True, gc=False):
    """One angle of an estimate: `index` points into that sensor's `azimuths_deg` or `elevations_deg`."""

    sensor: str
    index: int
    quantity: str  # "azimuth" or "elevation"
    angle_deg: float  # less the sensor's offset
    residual_deg: float
    sigma_deg: float
    outlier: bool
    time_us: int | None = None  # of its report, where that may differ from the estimate's


class Geodetic(msgspec.Struct, gc=False):
    """A WGS84 position. The height is above the ellipsoid."""

    latitude_deg: float
    longitude_deg: float
    height_m: float


class Estimate(msgspec.Struct, omit_defaults=True, gc=False):
    """One solved detection, in local east, north, up."""

    v: int
    node: str
    seq: int
    time_us: int
    detection: int
    dwell_estimates: int
    estimator: str
    position_m: list[float]
    covariance_m2: list[list[float]]
    posterior_mean_m: list[float]
    posterior_covariance_m2: list[list[float]]
    measurements: list[Measurement]
    flags: tuple[str, ...]
    iterations: int | None
    eigenratio: float | None
    run: int = 0
    geodetic: Geodetic | None = None
    signal: str | None = None
    emitter: str | None = None
    velocity_mps: list[float] | None = None
    velocity_covariance_m2ps2: list[list[float]] | None = None
    transmitter: str | None = None  # where all its paths have the same
    angles: tuple[MeasuredAngle, ...] = ()


decode_estimate = msgspec.msgpack.Decoder(Estimate).decode

Frames = tuple[bytes, ...]  # of one message
decode_batch = msgspec.msgpack.Decoder(list[Frames]).decode


class Track(msgspec.Struct, omit_defaults=True, gc=False):
    """A confirmed track after an update, or at its end, in local east, north, up."""

    v: int
    node: str
    run: int
    seq: int
    time_us: int
    track: int
    ended: bool
    position_m: list[float]
    velocity_mps: list[float]
    covariance_m2: list[list[float]]
    state_covariance: list[list[float]]  # of the position, then the velocity
    geodetic: Geodetic | None = None
    emitter: str | None = None
    probability: float | None = None  # that it is a target; None only from a node that predates it
    numbering: int | None = None  # the run in which its numbers began; None likewise
    sensors: list[str] = []  # those that have fed it of late
    # The ids of those that it is in. Only this very default is left out, so a node's empty list is sent.
    zones: Sequence[str] = ()


ENTERED, LEFT, PROBLEM_RAISED, PROBLEM_CLEARED = EVENT_KINDS = (
    "entered",
    "left",
    "problem_raised",
    "problem_cleared",
)


class Event(msgspec.Struct, gc=False):
    """A track has entered or left an alert zone, or a problem has been raised or cleared."""

    v: int
    node: str
    run: int
    seq: int
    time_us: int  # the track's; for a problem, the node's own
    kind: str
    zone: str | None = None
    track: int | None = None
    numbering: int | None = None
    emitter: str | None = None
    ended: bool | None = None  # whether the track has left by ending
    position_m: list[float] | None = None
    geodetic: Geodetic | None = None
    code: str | None = None
    sensor: str | None = None
    message: str | None = None
