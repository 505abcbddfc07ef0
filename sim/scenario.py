"""A scenario file: what flies where, and what the sensors make of it."""

import difflib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from msgspec import Meta, field
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import EXAMPLES, SHIPPED_CONFIGS, Site
from fusion_node.config.tomlfile import NotNegative, Number, Position, Positive, Section, load_toml
from fusion_node.errors import InputError
from fusion_node.wire.messages import Name
from sim.noise import Noise
from sim.schedule import station_radars, stepping_sensors
from sim.sky_tables import Echoes, Probability, Reflector, Shadow, Sky

SHIPPED_SCENARIOS = SHIPPED_CONFIGS / "scenarios"
DEFAULT_SCENARIO = "scan"
_OF_EXAMPLES = (
    "rotating",
    "drone",
    "aircraft",
    "sound",
    "passive",
    "radars",
    "anchors",
    "weather",
    "dongles",
    "hydrophones",
    "plots",
    "bearings",
    "airport",
)
MIN_RATE_HZ, MAX_RATE_HZ = 1e-3, 1e6


def _check_order(section: Section, low: str, high: str) -> None:
    if getattr(section, low) > getattr(section, high):
        raise ValueError(f"{low} must not be above {high}")


class Scan(Section, frozen=True):
    """The beam takes each azimuth in turn, one a dwell, at each elevation in turn."""

    azimuths_deg: tuple[Annotated[float, Meta(ge=-720, le=720)], ...] = ()
    elevations_deg: tuple[Annotated[float, Meta(ge=-90, le=90)], ...] = ()
    # In the place of the azimuths: a whole turn from the config's, clockwise when positive.
    step_deg: Annotated[float, Meta(ge=-180, le=180)] | None = None

    def __post_init__(self) -> None:
        if self.step_deg is not None and (self.azimuths_deg or abs(self.step_deg) < 0.01):
            raise ValueError("step_deg must be 0.01 or more in size, and come without azimuths_deg")

    def azimuths_from(self, first_deg: float) -> list[float]:
        if self.step_deg is None:
            return list(self.azimuths_deg or [first_deg])
        count = math.ceil(360 / abs(self.step_deg) - 1e-9)
        return [(first_deg + k * self.step_deg) % 360 for k in range(count)]


class Target(Section, frozen=True):
    position_m: Position | None = None
    velocity_mps: Position = (0.0, 0.0, 0.0)
    turn_rate_deg_per_s: Number = 0.0  # clockwise seen from above
    site: Site | None = None
    turn_start_s: NotNegative = 0.0
    turn_end_s: NotNegative | None = None
    rcs_m2: Positive = 1.0
    stop_s: NotNegative | None = None  # when it starts to brake, to a hover
    braking_s: Positive = 20.0
    name: Name | None = None  # by default T1, T2 and so on
    hover_s: NotNegative | None = None  # after which it speeds up as it braked; by default never
    unheard_by: tuple[str, ...] = ()  # the sensors that never detect it, in a mixed network

    def __post_init__(self) -> None:
        if self.turn_end_s is not None:
            _check_order(self, "turn_start_s", "turn_end_s")
        if (self.position_m is None) == (self.site is None):
            raise ValueError("give either position_m = [east, north, up] or a WGS84 site, once")


class MovingBeacon(Target, frozen=True):
    """It states its place with each signal."""

    error_m: Position = (0.0, 0.0, 0.0)


class Step(Section, frozen=True):
    at_s: NotNegative
    size_s: Number


class ClockOptions(Section, frozen=True):
    """How the config's free clocks run, and what is wrong with the beacons."""

    offset_max_s: NotNegative | None = None  # by default the config's
    rate_max_ppm: Annotated[float, Meta(ge=0, le=1e4)] = 50.0
    wander_per_s: Annotated[float, Meta(ge=0, le=1e-6)] = 0.0
    curves: str | None = None
    tick_hz: Positive | None = None
    beacon_probability: Probability = 1.0
    beacon_lag_max_s: NotNegative = 0.0
    height_error_share: Annotated[float, Meta(ge=-1, le=1)] = 0.0
    outage_s: tuple[NotNegative, NotNegative] = (0.0, 0.0)


class RandomTargets(Section, frozen=True):
    """Drawn afresh for each dwell, uniform over the beam and over the ranges."""

    count: Annotated[int, Meta(ge=1, le=200)]
    range_min_m: Positive
    range_max_m: Positive

    def __post_init__(self) -> None:
        _check_order(self, "range_min_m", "range_max_m")


class Detection(Section, frozen=True):
    receiver_probability: Probability = 1.0
    transmitter_probability: Probability = 1.0
    finder_probability: Probability = 1.0
    named: bool = False  # whether a target's detections carry its name
    states_height: bool = False


class FalseAlarms(Section, frozen=True):
    """The mean numbers in each turn or look of a sensor, uniform over its cover."""

    plots: Echoes = 0.0
    bearings: Echoes = 0.0


class Clutter(Section, frozen=True):
    """The mean numbers of false echoes in a report, uniform over the paths."""

    path_min_m: NotNegative
    path_max_m: Positive
    receiver_echoes: Echoes = 0.0
    transmitter_echoes: Echoes = 0.0

    def __post_init__(self) -> None:
        _check_order(self, "path_min_m", "path_max_m")


class Outliers(Section, frozen=True):
    """The chance that a receiver's echo comes by a longer path."""

    probability: Probability
    excess_min_m: Number
    excess_max_m: Number

    def __post_init__(self) -> None:
        _check_order(self, "excess_min_m", "excess_max_m")


class SignalOptions(Section, frozen=True):
    """What the targets of a tdoa network send, and what else its receivers hear."""

    named: bool = True
    identified: bool = False  # whether arrivals that are not named still say whose they are
    states_height: bool = False
    false_arrivals: Echoes = 0.0
    echoes: Outliers | None = None


class Doppler(Section, frozen=True):
    """Reports carry rates."""

    sigma_mps: Positive | None = None  # by default each sensor's rate_sigma_mps
    speed_max_mps: Positive = 300.0  # of random targets, and of what the false echoes seem to be


class Tone(Section, frozen=True):
    """A false echo in every report of a passive pair, at one rate, and uniform over the paths."""

    rate_mps: Number
    path_min_m: NotNegative = 0.0
    path_max_m: Positive = 100e3

    def __post_init__(self) -> None:
        _check_order(self, "path_min_m", "path_max_m")


class SensorTruth(Section, frozen=True):
    """What the node's config does not know of a sensor."""

    id: str
    bias_s: Number = 0.0
    velocity_mps: Position | None = None
    tones: tuple[Tone, ...] = ()
    scan: Scan | None = None  # a transmitter's own, in the place of the scenario's
    shadows: tuple[Shadow, ...] = ()
    reflector: Reflector | None = None
    rate_ambiguity_mps: Positive | None = None  # in the place of the config's
    steps: tuple[Step, ...] = ()  # of its clock
    azimuth_bias_deg: Number = 0.0
    elevation_bias_deg: Number = 0.0
    # Between the looks of a direction finder or of a staring radar; by default one step.
    period_s: Annotated[float, Meta(ge=1e-3, le=1e6)] | None = None
    named: bool | None = None  # in the place of the scenario's, as is the next
    states_height: bool | None = None


class Scenario(Section, frozen=True):
    config: str | None = None
    rate_hz: Annotated[float, Meta(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)] = 20.0
    scan: Scan = field(default_factory=Scan)
    noise: Noise = field(default_factory=Noise)
    detection: Detection = field(default_factory=Detection)
    targets: tuple[Target, ...] = ()
    random_targets: RandomTargets | None = None
    clutter: Clutter | None = None
    outliers: Outliers | None = None
    doppler: Doppler | None = None
    sensors: tuple[SensorTruth, ...] = ()
    signals: SignalOptions = field(default_factory=SignalOptions)
    sky: Sky | None = None
    clocks: ClockOptions = field(default_factory=ClockOptions)
    beacons: tuple[MovingBeacon, ...] = ()
    false_alarms: FalseAlarms = field(default_factory=FalseAlarms)

    def truth_of(self, sensor: str) -> SensorTruth:
        return next((each for each in self.sensors if each.id == sensor), SensorTruth(sensor))

    def name_of(self, target: int) -> str:
        own = self.targets[target].name if target < len(self.targets) else None
        return own or f"T{target + 1}"

    def __post_init__(self) -> None:
        has_false = self.clutter or self.false_alarms != FalseAlarms()
        if not (self.targets or self.random_targets or has_false):
            raise ValueError("there is nothing to hear; add [[targets]] or [random_targets]")
        for each in self.sensors:
            if not self.sky and (each.shadows or each.reflector or each.rate_ambiguity_mps):
                raise ValueError(
                    f"sensor {each.id}: its shadows, reflector or ambiguity need a [sky]"
                )
        has_more = self.random_targets or self.outliers or self.noise != Noise()
        if self.sky and (has_more or any(each.velocity_mps or each.tones for each in self.sensors)):
            raise ValueError(
                "[sky] goes with no [random_targets], [outliers], [noise], tones or moving sensors"
            )


# By kind of network: the keys that it has no use for, with their defaults.
_OF_TDOA = ("signals", SignalOptions()), ("clocks", ClockOptions()), ("beacons", ())
_FOREIGN = {
    "active": _OF_TDOA,
    "mixed": (("random_targets", None), ("sky", None)),
    "tdoa": (("scan", Scan()), ("noise", Noise()), ("clutter", None), ("sky", None)),
    "passive": (
        ("scan", Scan()),
        ("noise", Noise()),
        *_OF_TDOA,
        ("random_targets", None),
    ),
}


def _unused_keys(scenario: Scenario, network: Network) -> Iterator[tuple[str, str]]:
    """The keys that none of the network's sensors would heed, each with what it needs."""
    radars, stepping = station_radars(network), stepping_sensors(network)
    if scenario.false_alarms.plots and not radars:
        yield "false_alarms.plots", "a radar with azimuth_sigma_deg and no beam to steer"
    if scenario.false_alarms.bearings and not network.finders:
        yield "false_alarms.bearings", "[[direction_finders]]"
    if scenario.sky and radars:
        yield "sky", "radars whose beams step; for plots use [false_alarms]"
    for key in ("clutter", "random_targets", "sky"):
        if getattr(scenario, key) and not stepping:
            yield key, "other sensors; for plots and bearings use [[targets]] and [false_alarms]"
    for name in (name for target in scenario.targets for name in target.unheard_by):
        if name not in network.ids or network.kind.name != "mixed":
            yield f"unheard_by {name[:64]!r}", 'a sensor of that id, and kind = "mixed"'
    for each in scenario.sensors:
        i = network.ids.index(each.id)
        if each.period_s and (i in network.scan_periods_s or i not in (*radars, *network.finders)):
            yield f"period_s of {each.id}", "a direction finder or a staring radar"
        if each.azimuth_bias_deg and not network.azimuths[i]:
            yield f"azimuth_bias_deg of {each.id}", "its azimuth_sigma_deg"
        if each.elevation_bias_deg and not network.elevations[i]:
            yield f"elevation_bias_deg of {each.id}", "its elevation_sigma_deg"


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED_SCENARIOS.glob("*.toml")) + list(_OF_EXAMPLES)


def load_scenario(name_or_file: str, config: Path | None = None) -> tuple[Scenario, Network]:
    """A scenario and its network. `config` takes the place of the one that the scenario names."""
    path = Path(name_or_file)
    if name_or_file in _OF_EXAMPLES and not path.is_file():
        path = EXAMPLES / name_or_file / "scenario.toml"
    elif name_or_file in shipped_names() and name_or_file not in _OF_EXAMPLES:
        path = SHIPPED_SCENARIOS / f"{name_or_file}.toml"
    elif not path.exists():
        raise InputError(
            f"--scenario {name_or_file}: no such file; give a path, or one of {', '.join(shipped_names())}"
        )
    scenario = load_toml(path, Scenario)
    if config is None and scenario.config is not None:
        config = path.parent / scenario.config
        if not config.is_file():
            raise InputError(
                f"{path}: config: {config} is no file; give its path from the scenario's folder"
            )
    if curves := scenario.clocks.curves:
        scenario = replace(
            scenario, clocks=replace(scenario.clocks, curves=str(path.parent / curves))
        )
    network = load_network(config)
    for sensor in scenario.sensors:
        if sensor.id not in network.ids:
            nearest = difflib.get_close_matches(sensor.id, network.ids, n=1, cutoff=0)[0]
            raise InputError(
                f"{path}: sensors: {network.path} has no {sensor.id}; did you mean {nearest}?"
            )
    foreign = [
        key
        for key, default in _FOREIGN[network.config.node.kind]
        if getattr(scenario, key) != default
    ]
    foreign += ["tones" for sensor in scenario.sensors if sensor.tones and not network.pairs]
    for key in foreign:
        raise InputError(
            f'{path}: {key} has no meaning for {network.path}, whose kind is "{network.config.node.kind}"; '
            "remove it, or give another --scenario"
        )
    for key, need in _unused_keys(scenario, network):
        raise InputError(f"{path}: {key} has no meaning for {network.path}; it needs {need}")
    if network.frame is None and any(
        target.site for target in (*scenario.targets, *scenario.beacons)
    ):
        raise InputError(
            f"{path}: targets: a site needs an origin; add node.origin to {network.path}"
        )
    is_steered = scenario.scan != Scan() or any(each.scan for each in scenario.sensors)
    if is_steered and not any(network.beams):
        raise InputError(
            f"{path}: scan: the half widths are missing; add [transmitter.beam] to {network.path}"
        )
    return scenario, network
