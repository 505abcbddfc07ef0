"""A node's config file: its tables and keys, and their checks."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from fusion_node.config.kinds import KINDS
from fusion_node.config.tomlfile import NotNegative, Number, Position, Positive, Section
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS, Beam
from fusion_node.solver.options import estimator_named

DEFAULT_INPUT = "tcp://127.0.0.1:5555"
DEFAULT_OUTPUT = "tcp://127.0.0.1:5556"

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
SHIPPED_CONFIGS = (
    _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
)
EXAMPLES = SHIPPED_CONFIGS / "examples"
DEFAULT_CONFIG = SHIPPED_CONFIGS / "node.toml"

Seconds = Annotated[float, Meta(gt=0, le=3600)]
Speed = Annotated[float, Meta(ge=1e-3, le=1e5)]
AngleSigma = Annotated[float, Meta(ge=1e-9, le=90)]
AngleOffset = Annotated[float, Meta(ge=-360, le=360)]
Octet = Annotated[int, Meta(ge=0, le=255)]
Text = Annotated[str, Meta(max_length=1000)]
MAX_RECEIVERS, MAX_FREE_CLOCKS, MAX_ZONES = 4096, 256, 256
FASTEST_SOUND_MPS = 2e4
_FOLD_SIGMAS, _FASTEST_WIND_SHARE = 6.0, 0.1


def check_id(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", name):
        raise ValueError(f"id {name[:80]!r} must be 1 to 64 letters, digits, '_', '-' or '.'")


def _check_endpoint(endpoint: str) -> None:
    found = re.fullmatch(r"tcp://\S+:(\*|\d{1,5})|ipc://.+", endpoint)
    if not found or (found[1] not in (None, "*") and int(found[1]) > 65535):
        raise ValueError(f"bind {endpoint!r} must look like tcp://127.0.0.1:5555 or ipc://PATH")


class Site(Section, frozen=True):
    """A WGS84 position. The height is above the ellipsoid."""

    latitude_deg: Number
    longitude_deg: Number
    height_m: Number

    def __post_init__(self) -> None:
        if abs(self.latitude_deg) > 90:
            raise ValueError(
                f"latitude_deg {self.latitude_deg} is not from -90 to 90; "
                "are latitude and longitude swapped?"
            )
        if abs(self.longitude_deg) > 180:
            raise ValueError(
                f"longitude_deg {self.longitude_deg} is not from -180 to 180; "
                "use decimal degrees, negative for west"
            )


class Node(Section, frozen=True):
    id: str = "node"
    propagation_speed_mps: Annotated[float, Meta(ge=1e-3, le=1e10)] = SPEED_OF_LIGHT_MPS
    origin: Site | None = None
    refractivity: Number = 0.0
    kind: str = "active"
    geoid_height_m: Annotated[float, Meta(ge=-200, le=200)] = 0.0
    wind_mps: Position = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if any(self.wind_mps) and self.propagation_speed_mps >= FASTEST_SOUND_MPS:
            raise ValueError(
                "wind_mps applies only to sound; remove it, or set propagation_speed_mps"
            )
        if math.hypot(*self.wind_mps) > _FASTEST_WIND_SHARE * self.propagation_speed_mps:
            raise ValueError(
                f"wind_mps is over {_FASTEST_WIND_SHARE:.0%} of propagation_speed_mps; "
                "give metres a second towards the east, the north and up"
            )
        if self.kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {self.kind[:40]!r}")
        check_id(self.id)
        if self.refractivity and not 50 <= self.refractivity <= 600:
            raise ValueError(
                f"refractivity {self.refractivity} is not from 50 to 600; give N-units at height 0, "
                "(n − 1) × 1e6, such as 315"
            )
        if self.refractivity and self.propagation_speed_mps < 0.9999 * SPEED_OF_LIGHT_MPS:
            raise ValueError(
                "refractivity slows radio from its speed in a vacuum; remove it, or "
                "propagation_speed_mps"
            )


class Targets(Section, frozen=True):
    """Where a target can be."""

    height_min_m: Number | None = None
    height_max_m: Number | None = None
    range_max_m: Positive | None = None
    stated_height_sigma_m: Positive = 150.0
    speed_max_mps: Speed | None = None
    climb_max_mps: Speed | None = None
    acceleration_max_mps2: Annotated[float, Meta(ge=1e-6, le=1e4)] | None = None
    extent_m: NotNegative = 0.0
    speed_min_mps: NotNegative = 0.0

    def __post_init__(self) -> None:
        low, high = self.height_min_m, self.height_max_m
        if low is not None and high is not None and low > high:
            raise ValueError(f"height_min_m {low:g} must not be above height_max_m {high:g}")


class Input(Section, frozen=True):
    bind: str = DEFAULT_INPUT
    join_timeout_s: Seconds = 0.1
    replay_pause_s: Seconds = 2.0
    max_lag_s: Seconds = 0.3
    time_tolerance_us: Annotated[int, Meta(ge=0, le=3_600_000_000)] = 0

    def __post_init__(self) -> None:
        _check_endpoint(self.bind)


class State(Section, frozen=True):
    directory: Text
    max_age_s: Positive = 86_400.0


class Output(Section, frozen=True):
    bind: str = DEFAULT_OUTPUT
    status_interval_s: Annotated[float, Meta(ge=0.01, le=1)] = 1.0

    def __post_init__(self) -> None:
        _check_endpoint(self.bind)


class Http(Section, frozen=True):
    bind: str = "127.0.0.1:8555"
    allowed_hosts: tuple[Text, ...] = ()
    tiles: Text | None = None
    tiles_credit: Text = ""
    overlays: tuple[Text, ...] = ()

    def __post_init__(self) -> None:
        if self.tiles is not None and not (
            re.fullmatch(r"https?://([\w.-]+|\[[\da-f:]+\])(:\d+)?/\S*", self.tiles, re.ASCII)
            and all(f"{{{name}}}" in self.tiles for name in "zxy")
        ):
            raise ValueError("tiles must look like https://tiles.example.org/{z}/{x}/{y}.png")
        found = re.fullmatch(r"[^\s/]+:(\d{1,5})", self.bind)
        if not found or int(found[1]) > 65535:
            raise ValueError(f"bind {self.bind!r} must look like 127.0.0.1:8555")


class Solver(Section, frozen=True):
    estimator: str = "edmar1"
    refine: bool = True
    min_receivers: Annotated[int, Meta(ge=2)] = 2
    reject_outliers: bool = True
    require_transmitter: bool = True
    correct_biases: bool = True
    geometry_cache_entries: Annotated[int, Meta(ge=256, le=1 << 20)] = 4096

    def __post_init__(self) -> None:
        estimator_named(self.estimator)


class Association(Section, frozen=True):
    detection_probability: Annotated[float, Meta(gt=0, le=1)] = 0.9
    clutter_density_per_m: Positive = 1e-4
    learn: bool = True


class Tracking(Section, frozen=True):
    coast_s: Annotated[float, Meta(gt=0, le=86_400)] = 30.0
    max_tracks: Annotated[int, Meta(ge=1, le=10_000)] = 1000


class Clocks(Section, frozen=True):
    reference: str | None = None
    offset_max_s: Positive = 1.0
    locate_beacons: bool = False
    beacon_sigma_m: NotNegative | None = None
    sigma_max_s: Positive | None = None


class Recording(Section, frozen=True):
    directory: Text
    max_file_bytes: Annotated[int, Meta(ge=1024)] = 64 * 1024 * 1024
    keep_files: Annotated[int, Meta(ge=1)] | None = None


class History(Section, frozen=True):
    directory: Text
    keep_days: Annotated[float, Meta(gt=0, le=3660)] = 30.0


Ring = tuple[tuple[Number, Number], ...]  # a polygon's corners, east and north


class Zone(Section, frozen=True):
    id: str
    action: str
    polygon_m: Ring | None = None
    polygons_m: tuple[tuple[Ring, ...], ...] | None = None  # each is an outline, and then any holes
    geojson: Text | None = None
    height_min_m: Number | None = None
    height_max_m: Number | None = None
    margin_m: NotNegative | None = None

    def __post_init__(self) -> None:
        check_id(self.id)
        if self.action not in ("mask", "alert"):
            raise ValueError(f'action must be "mask" or "alert", not {self.action[:40]!r}')
        if [self.polygon_m, self.polygons_m, self.geojson].count(None) != 2:
            raise ValueError("give one of polygon_m = [[east, north], ...], polygons_m and geojson")
        low, high = self.height_min_m, self.height_max_m
        if low is not None and high is not None and low >= high:
            raise ValueError(f"height_min_m {low:g} must be below height_max_m {high:g}")


class Security(Section, frozen=True):
    secret_key_file: Text
    sensor_keys: tuple[Text, ...]
    subscriber_keys: tuple[Text, ...]


class FixedBeam(Beam, frozen=True, forbid_unknown_fields=True):
    """A beam in a file, where a misspelt key is an error."""


def _check_place(name: str, position_m: Position | None, site: Site | None) -> None:
    check_id(name)
    if (position_m is None) == (site is None):
        raise ValueError("give either position_m = [east, north, up] or a WGS84 site, once")


class Illuminator(Section, frozen=True):
    id: str
    position_m: Position | None = None
    site: Site | None = None
    frequency_hz: Annotated[float, Meta(ge=1e5, le=1e12)] | None = None

    def __post_init__(self) -> None:
        _check_place(self.id, self.position_m, self.site)


class Beacon(Section, frozen=True):
    emitter: Annotated[str, Meta(min_length=1, max_length=128)]
    position_m: Position | None = None
    site: Site | None = None

    def __post_init__(self) -> None:
        _check_place("beacon", self.position_m, self.site)


class Sensor(Section, frozen=True):
    id: str
    sigma_s: Annotated[float, Meta(gt=0, le=1e10)] | None = None
    position_m: Position | None = None
    site: Site | None = None
    delay_offset_s: Number = 0.0
    rate_sigma_mps: Annotated[float, Meta(gt=0, le=1e10)] = 1.0
    rate_ambiguity_mps: Positive | None = None
    rate_notch_mps: NotNegative = 0.0
    rate_max_mps: Positive | None = None
    excess_path_max_m: Positive | None = None
    azimuth_sigma_deg: AngleSigma | None = None
    elevation_sigma_deg: AngleSigma | None = None
    azimuth_offset_deg: AngleOffset = 0.0
    elevation_offset_deg: AngleOffset = 0.0
    range_min_m: NotNegative = 0.0
    range_max_m: Positive | None = None
    # Bounds within this union would crash msgspec's garbage collection, so they are checked below.
    position_sigma_m: float | tuple[float, ...] = 0.0

    def __post_init__(self) -> None:
        _check_place(self.id, self.position_m, self.site)
        stated = self.position_sigma_m
        sigmas_m = stated if isinstance(stated, tuple) else (stated,) * 3
        if len(sigmas_m) != 3 or not all(0 <= sigma_m <= 1e10 for sigma_m in sigmas_m):
            raise ValueError(
                "position_sigma_m must be one number from 0 to 1e10, or three for [east, north, up]"
            )
        for angle in ("azimuth", "elevation"):
            if getattr(self, f"{angle}_offset_deg") and not getattr(self, f"{angle}_sigma_deg"):
                raise ValueError(
                    f"{angle}_offset_deg needs {angle}_sigma_deg; add that, or remove it"
                )
        if self.range_max_m and self.range_max_m <= self.range_min_m:
            raise ValueError("range_max_m must be above range_min_m")
        span = self.rate_ambiguity_mps
        if span and span < _FOLD_SIGMAS * self.rate_sigma_mps:
            raise ValueError(
                f"rate_ambiguity_mps {span:g} is within the noise of a rate; it must be at least "
                f"{_FOLD_SIGMAS:g} times rate_sigma_mps, or the sensor should send no rates"
            )
        if span and span <= 2 * self.rate_notch_mps:
            raise ValueError("rate_notch_mps must be below half of rate_ambiguity_mps")


class Transmitter(Sensor, frozen=True):
    beam: FixedBeam | None = None
    frequency_hz: Annotated[float, Meta(ge=1, le=1e15)] | None = None
    range_sigma_m: Positive | None = None
    scan_period_s: Annotated[float, Meta(ge=1e-3, le=3600)] | None = None
    sac: Octet | None = None
    sic: Octet | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.sac is None) != (self.sic is None):
            raise ValueError("sac and sic name a source of ASTERIX together; give both")
        if self.sac is not None and not self.azimuth_sigma_deg:
            raise ValueError("a radar that sends ASTERIX measures azimuths; add azimuth_sigma_deg")
        if self.sigma_s and self.range_sigma_m:
            raise ValueError("give either sigma_s or range_sigma_m, not both")
        if not (self.sigma_s or self.range_sigma_m):
            raise ValueError(_without_delays(self, ", or range_sigma_m"))
        if self.scan_period_s and not self.azimuth_sigma_deg:
            raise ValueError(
                "scan_period_s is for a radar that measures azimuths; add azimuth_sigma_deg"
            )


def _without_delays(sensor: Sensor, other_key: str = "") -> str:
    mend = f"the key sigma_s is missing; add it{other_key}"
    if sensor.azimuth_sigma_deg:
        return f"{mend}, or if it measures only angles list it under [[direction_finders]]"
    return f"{mend}, since without it the sensor measures nothing"


class DirectionFinder(Sensor, frozen=True):
    """It measures angles, and no delays."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.azimuth_sigma_deg:
            raise ValueError(
                "the key azimuth_sigma_deg is missing; add it, since without it the sensor "
                "measures nothing"
            )


class Receiver(Sensor, frozen=True):
    delay_reference: str = "transmit"
    illuminator: str | None = None
    transmitter: str | None = None
    clock: str = "shared"
    counter_period_s: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sigma_s:
            raise ValueError(_without_delays(self))
        if self.clock not in ("shared", "free"):
            raise ValueError(f'clock must be "shared" or "free", not {self.clock[:40]!r}')
        if self.counter_period_s and self.clock != "free":
            raise ValueError('counter_period_s needs clock = "free"')
        if self.delay_reference not in ("transmit", "direct_path"):
            raise ValueError(
                f'delay_reference must be "transmit" or "direct_path", not {self.delay_reference!r}'
            )


class Config(Section, frozen=True, kw_only=True):
    node: Node = Node()
    input: Input = Input()
    output: Output = Output()
    http: Http | None = None
    solver: Solver = Solver()
    targets: Targets = Targets()
    association: Association = Association()
    tracking: Tracking | None = None
    recording: Recording | None = None
    security: Security | None = None
    state: State | None = None
    history: History | None = None
    transmitter: Transmitter | None = None
    illuminators: tuple[Illuminator, ...] = ()
    transmitters: tuple[Transmitter, ...] = ()
    receivers: tuple[Receiver, ...] = ()
    clocks: Clocks = Clocks()
    beacons: tuple[Beacon, ...] = ()
    direction_finders: tuple[DirectionFinder, ...] = ()
    zones: tuple[Zone, ...] = ()

    def __post_init__(self) -> None:
        if len(self.sensors) - bool(self.transmitter) > MAX_RECEIVERS:
            raise ValueError(
                f"the file has {len(self.sensors):,} sensors, and the limit is {MAX_RECEIVERS:,}; "
                "share them among several nodes"
            )
        if self.transmitter and self.transmitters:
            raise ValueError("give either [transmitter] or [[transmitters]], not both")
        if not any(sensor.azimuth_sigma_deg for sensor in self.sensors):
            self._check_enough_delays()
        self._check_illuminators()
        self._check_sources("transmitter", [each.id for each in self.all_transmitters])
        self._check_listeners()
        self._check_clocks()
        self._check_zones()
        seen: set[str] = set()
        for sensor in self.sensors:
            if sensor.id in seen:
                raise ValueError(f"two sensors have the id {sensor.id}; give each its own")
            seen.add(sensor.id)
        sources = Counter((t.sac, t.sic) for t in self.all_transmitters if t.sac is not None)
        if twice := [source for source, count in sources.items() if count > 1]:
            raise ValueError(
                "two transmitters have sac = {} and sic = {}; give each its own".format(*twice[0])
            )
        bind = self.input.bind
        if bind == self.output.bind and not bind.endswith((":0", ":*")):
            raise ValueError(f"input.bind and output.bind are both {bind}; change one")

    def _check_zones(self) -> None:
        if len(self.zones) > MAX_ZONES:
            raise ValueError(
                f"zones: {self.zones[MAX_ZONES].id} is past the limit of {MAX_ZONES} zones; "
                "one zone may have many polygons"
            )
        if twice := [name for name, n in Counter(each.id for each in self.zones).items() if n > 1]:
            raise ValueError(f"two zones have the id {twice[0]}; give each its own")

    def _check_clocks(self) -> None:
        ids, reference = [each.id for each in self.receivers_of("emitter")], self.clocks.reference
        if reference not in (None, *ids):
            raise ValueError(
                f"clocks.reference {str(reference)[:64]!r} is no receiver; name one of {', '.join(ids[:20])}"
            )
        if (free := sum(receiver.clock == "free" for receiver in self.receivers)) > MAX_FREE_CLOCKS:
            raise ValueError(
                f'{free} receivers have clock = "free", and the limit is {MAX_FREE_CLOCKS}'
            )
        if twice := [name for name, n in Counter(b.emitter for b in self.beacons).items() if n > 1]:
            raise ValueError(f"two [[beacons]] have the emitter {twice[0]!r}; list each once")

    def _check_enough_delays(self) -> None:
        """For a network that measures no azimuth."""
        if self.transmitters:
            self._check_enough_ranges()
        elif len(self.receivers) < self.solver.min_receivers:
            raise ValueError(
                f"solver.min_receivers is {self.solver.min_receivers}, but the file has "
                f"{len(self.receivers)} [[receivers]]; a position needs two or more"
            )
        if not self.all_transmitters and len(self.receivers) < 3:
            raise ValueError(f"a {self.node.kind} network needs three [[receivers]] or more")

    def _check_enough_ranges(self) -> None:
        is_level = self.targets.height_min_m == self.targets.height_max_m is not None
        if len(self.sensors) < 3 - is_level and not all(each.beam for each in self.transmitters):
            raise ValueError(
                f"transmitters: {len(self.sensors)} ranges give no position; add [[transmitters]], "
                "[[receivers]], azimuth_sigma_deg or beams, or make the limits on height equal"
            )

    def _check_illuminators(self) -> None:
        names = [illuminator.id for illuminator in self.illuminators]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"two illuminators have the id {twice[0]}; give each its own")
        if not names and (self.node.kind == "passive" or self.receivers_of("illuminator")):
            raise ValueError(
                "a passive network needs [[illuminators]], each with an id and a place"
            )
        self._check_sources("illuminator", names)

    def _check_sources(self, key: str, names: list[str]) -> None:
        for receiver in self.receivers_of(key):
            if not names:
                raise ValueError(f"receiver {receiver.id} hears a {key}, and the file has none")
            if (name := getattr(receiver, key)) not in (
                *names,
                *([None] if len(names) == 1 else ()),
            ):
                fault = f"has no {key}" if name is None else f"has the unknown {key} {name[:64]!r}"
                raise ValueError(
                    f"receiver {receiver.id} {fault}; name one of {', '.join(names[:20])}"
                )

    def _check_listeners(self) -> None:
        """A receiver of a mixed network that lacks its key would silently be taken for one."""
        listeners = self.receivers_of("emitter")
        if len(listeners) == 1 and self.node.kind == "mixed":
            raise ValueError(
                f"receiver {listeners[0].id} names no transmitter and no illuminator, so it times the "
                "targets' own emissions, which takes two such receivers or more; name what it hears"
            )
        for each in self.receivers:
            if each.transmitter and each.illuminator:
                raise ValueError(
                    f"receiver {each.id} has a transmitter and an illuminator; list it once for each"
                )
            is_listener = self.source_of(each) == "emitter"
            if each.clock == "free" and not is_listener:
                raise ValueError(
                    f'receiver {each.id} hears echoes, so it cannot have clock = "free"'
                )
            if each.delay_reference != "transmit" and is_listener:
                raise ValueError(
                    f"receiver {each.id} has a delay_reference; name its transmitter or illuminator"
                )

    def source_of(self, receiver: Receiver) -> str:
        """Whose signal it hears: a "transmitter", an "illuminator" or an "emitter"."""
        if receiver.transmitter or receiver.illuminator:
            return "transmitter" if receiver.transmitter else "illuminator"
        return KINDS[self.node.kind].default_source

    def receivers_of(self, source: str) -> list[Receiver]:
        return [each for each in self.receivers if self.source_of(each) == source]

    def illuminator_of(self, receiver: Receiver) -> Illuminator:
        return next(each for each in self.illuminators if receiver.illuminator in (None, each.id))

    @property
    def all_transmitters(self) -> tuple[Transmitter, ...]:
        return (self.transmitter,) if self.transmitter else self.transmitters

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        """All of them, any transmitters first and any direction finders last."""
        return (*self.all_transmitters, *self.receivers, *self.direction_finders)
