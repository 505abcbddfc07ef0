"""The probability that a link detects a target: that it is in view, has not faded, and is heard.

A target fades at all its links together, as a Markov chain. Each link's probability of hearing one that
has not is learnt from the confirmed tracks, in all and for each part of its sky, and each track
learns how it differs from that.
"""

import math
from typing import Annotated, NamedTuple

from fusion_node.model.records import (
    MANY,
    MOST_LINKS,
    SKY_AZIMUTHS,
    LoadedScan,
    ScanLink,
    SensorModel,
    links_of,
)
from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, clamp, dot, moved, norm, vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.angles import wrapped
from fusion_node.solver.model.measurement import predict
from fusion_node.solver.model.paths import air_of, transmitter_of
from fusion_node.solver.model.quantities import PATH, RATE
from fusion_node.solver.model.scene import Scene, place

# The share of the time that a target has not faded.
VISIBLE = 0.95
# No link is taken to be sure, or deaf: one echo lost or found would decide too much.
_LEAST, _MOST = 0.02, 0.98
# What one scan counts for: in a track's own probabilities, in a part of a link's sky, and in the whole.
_TRACK_GAIN, _SKY_GAIN, _LINK_GAIN = 0.1, 0.05, 0.005
_LOW_TAN = math.tan(math.radians(6.0))  # terrain seldom hides what is higher
# At the edge of a Gaussian beam, a target that is heard at all is heard by fewer links.
_EDGE_LOSS = 0.6
_MOST_DEAF = 0.99
_LEAST_SPLIT, _MOST_SPLIT = 0.003, 0.8


class Target(Record):
    """What the probability of detection depends on. All zeros stand for one of which nothing is known."""

    serial: int  # its track's, counted from 1
    number: int  # under which that track is published; zero while it is tentative
    time: float  # at which its position and velocity hold
    position: Annotated[Floats, 3]
    velocity: Annotated[Floats, 3]
    position_sigma: float  # each is the root of a covariance's trace
    velocity_sigma: float
    level_sigma: float  # the same, of its east and north alone
    beam_loss: float  # one less its gain in a Gaussian beam, in the scan in hand
    # What to add to each link's probability of detection for this target.
    detection_offsets: Annotated[Floats, MOST_LINKS]
    # The probability that each link cannot hear this target at all. It is zero once that link has.
    deafness: Annotated[Floats, MOST_LINKS]
    emitter: float  # the digest of its name, or NAMELESS


class Pace(NamedTuple):
    """How a target moves, as far as a notch is concerned."""

    velocity: Vector
    sigma: float
    is_stopped: bool


@kernel
def position_at(target: Target, time: float) -> Vector:
    return moved(vector_at(target.position, 0), time - target.time, vector_at(target.velocity, 0))


@kernel
def path_in_vacuum(scene: Scene, link: ScanLink, point: Vector) -> float:
    """Without the link's air, which may have been worked out for another target."""
    excess, gradient = air_of(link)
    return predict(scene, link, PATH, point, ZERO).value - excess - dot(gradient, point)


@kernel
def visibility_after(visibility: float, fades: float) -> float:
    """The probability that a target has not faded, after so many times a fade's mean length."""
    return VISIBLE + (visibility - VISIBLE) * math.exp(-fades)


@kernel
def _share_within_limits(
    scene: Scene, sensor: SensorModel, link: ScanLink, point: Vector, target: Target, pace: Pace
) -> float:
    """The probability that a target's rate and path are ones that the sensor can hear."""
    rate = predict(scene, link, RATE, point, pace.velocity).value
    rate = abs(wrapped(rate, sensor.rate_period))
    # One that moves may have turned since, so the edges of the rates are as wide as the notch.
    edge = sensor.rate_sigma if pace.is_stopped else sensor.rate_notch or sensor.rate_sigma
    edge, share = edge + pace.sigma, 1.0
    if sensor.rate_notch:
        share = 0.5 * math.erfc((sensor.rate_notch - rate) / edge)
    share *= 0.5 * math.erfc((rate - sensor.rate_max) / edge)
    excess = path_in_vacuum(scene, link, point) - norm(
        moved(place(link), -1.0, transmitter_of(link))
    )
    return (
        share
        * 0.5
        * math.erfc((excess - sensor.excess_max) / (sensor.sigma + target.position_sigma))
    )


@kernel
def _share_within_cover(
    sensor: SensorModel, link: ScanLink, point: Vector, target: Target
) -> float:
    """The probability that a target is within the sensor's limits on range."""
    range_m, edge = norm(moved(point, -1.0, place(link))), sensor.sigma + target.level_sigma
    share = 0.5 * math.erfc((range_m - sensor.range_max) / edge)
    return share * (
        0.5 * math.erfc((sensor.range_min - range_m) / edge) if sensor.range_min else 1.0
    )


@kernel
def set_detection_probabilities(
    scan: LoadedScan, sensors: Records[SensorModel], target: Target
) -> float:
    """Write each link's, for a target that is in view and has not faded.

    Returns the probability that no link detects it.
    """
    pace = Pace(vector_at(target.velocity, 0), target.velocity_sigma, False)
    return set_detection_at_pace(scan, sensors, target, pace)


@kernel
def set_detection_at_pace(
    scan: LoadedScan, sensors: Records[SensorModel], target: Target, pace: Pace
) -> float:
    """The same, if it moves so."""
    silence, point = 1.0, position_at(target, scan.time)
    for link in links_of(scan):
        sensor = sensors[link.sensor]
        probability = (
            sensor.detection_probability + target.detection_offsets[link.sensor % MOST_LINKS]
        )
        link.detectable = 1.0 - _EDGE_LOSS * target.beam_loss
        if target.serial and scan.emitter == MANY:
            east, north, up = moved(point, -1.0, place(link))
            turns = math.atan2(east, north) / math.tau + 1.0
            link.sky_band = int(up * up > _LOW_TAN**2 * (east * east + north * north))
            link.sky_azimuth = math.floor(SKY_AZIMUTHS * turns) % SKY_AZIMUTHS
            probability += sensor.detection_offsets[link.sky_band, link.sky_azimuth]
            if sensor.rate_notch or min(sensor.rate_max, sensor.excess_max) < math.inf:
                link.detectable *= _share_within_limits(
                    scan.scene, sensor, link, point, target, pace
                )
            if sensor.range_min or sensor.range_max < math.inf:
                link.detectable *= _share_within_cover(sensor, link, point, target)
        least = _LEAST * _LEAST if pace.is_stopped else _LEAST
        probability = clamp(link.detectable * min(probability, _MOST), least, _MOST)
        link.miss_unless_deaf = 1.0 - probability
        probability *= 1.0 - target.deafness[link.sensor % MOST_LINKS]
        link.log_hit = math.log(probability * (1.0 - sensor.split_probability))
        link.log_miss, silence = math.log(1.0 - probability), silence * (1.0 - probability)
    return silence


@kernel
def learn_deafness(link: ScanLink, target: Target, heard: float, in_view: float) -> None:
    """Bayes' rule, after `set_detection_probabilities`. `heard` is the probability that the link has
    heard the target, and `in_view` that it was there to be heard, in the light of the whole scan."""
    k = link.sensor % MOST_LINKS
    if target.deafness[k]:
        if_silent = target.deafness[k] * (1.0 + in_view * math.expm1(-link.log_miss))
        target.deafness[k] = (1.0 - heard) * min(if_silent, _MOST_DEAF) if heard < 0.9 else 0.0


@kernel
def learn_detection(
    sensor: SensorModel,
    link: ScanLink,
    target: Target,
    is_heard: bool,
    weight: float,
    is_excused: bool,
) -> None:
    """After `set_detection_probabilities`. `weight` is the probability that it was there to be heard.

    `is_excused` says whether this target may differ from others. If not, its own offsets fade.
    """
    k = link.sensor % MOST_LINKS
    # A miss at the beam's edge, in a notch, or of a target that it cannot hear says little of the link.
    weight *= (link.detectable * (1.0 - target.deafness[k])) ** 4
    if not 0.0 <= weight < math.inf:  # one NaN would stay for ever
        return
    surprise = (1.0 if is_heard else 0.0) - sensor.detection_probability
    of_sky = sensor.detection_offsets[link.sky_band, link.sky_azimuth]
    own = surprise - of_sky if is_excused else 0.0
    target.detection_offsets[k] += _TRACK_GAIN * weight * (own - target.detection_offsets[k])
    if target.number:
        sensor.detection_probability += _LINK_GAIN * weight * surprise
        sensor.detection_offsets[link.sky_band, link.sky_azimuth] += (
            _SKY_GAIN * weight * (surprise - of_sky)
        )


@kernel
def learn_splitting(sensor: SensorModel, is_split: bool, probability: float) -> None:
    """`probability` is that the echo, or the group, was the target's."""
    change = (
        0.3 * _TRACK_GAIN * probability * ((1.0 if is_split else 0.0) - sensor.split_probability)
    )
    if math.isfinite(change):
        learnt = sensor.split_probability + change
        sensor.split_probability = clamp(learnt, _LEAST_SPLIT, _MOST_SPLIT)
