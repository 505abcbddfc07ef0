"""The chance that a link detects a target: that it is in view, has not faded, and is heard.

A target fades at all its links together, as a Markov chain. Each link's chance of hearing one that
has not is learnt from the confirmed tracks, in all and for each part of its sky, and each track
learns how it differs from that.
"""

import math

from fusion_node.model.folding import folded
from fusion_node.model.records import MANY, MOST_LINKS, SKY_AZIMUTHS
from fusion_node.numerics.arrays import Record, Records, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp, dot, moved, norm, unit, vector_at
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.scene import place

# The share of the time that a target has not faded.
VISIBLE = 0.95
# No link is taken to be sure, or deaf: one echo lost or found would decide too much.
_LEAST, _MOST = 0.02, 0.98
# What one scan counts for: in a track's own chances, in a part of a link's sky, and in the whole.
_TRACK_GAIN, _SKY_GAIN, _LINK_GAIN = 0.1, 0.05, 0.005
_LOW_TAN = math.tan(math.radians(6.0))  # terrain seldom hides what is higher
# At the edge of a soft beam a target that is heard at all is heard by fewer links.
_EDGE_LOSS = 0.6
_LEAST_SPLIT, _MOST_SPLIT = 0.003, 0.8


@kernel
def visible_after(visible: float, fades: float) -> float:
    """The chance that a target has not faded, after so many times a fade's mean length."""
    return VISIBLE + (visible - VISIBLE) * math.exp(-fades)


@kernel
def _share_in_windows(sensor: Record, link: Record, point: Vector, track: Record) -> float:
    velocity, rate = vector_at(track.velocity, 0), 0.0
    excess = -norm(moved(place(link), -1.0, transmitter_of(link)))
    for site, own in (
        (place(link), link.site_velocity),
        (transmitter_of(link), link.transmitter_velocity),
    ):
        leg = moved(point, -1.0, site)
        rate += dot(unit(leg), moved(velocity, -1.0, vector_at(own, 0)))
        excess += norm(leg)
    # It may have turned since, so the edges of the rates are as wide as the notch.
    rate, edge = (
        abs(folded(rate, sensor.fold)),
        sensor.notch + track.speed_spread + sensor.rate_sigma * (sensor.notch == 0.0),
    )
    share = 0.5 * math.erfc((sensor.notch - rate) / edge) if sensor.notch else 1.0
    share *= 0.5 * math.erfc((rate - sensor.rate_max) / edge)
    return share * 0.5 * math.erfc((excess - sensor.excess_max) / (sensor.sigma + track.spread))


@kernel
def set_chances(scan: Record, sensors: Records, track: Record) -> float:
    """Write each link's chances for a visible target in view. Returns the chance that none hears it."""
    silence = 1.0
    point = moved(
        vector_at(track.position, 0), scan.time - track.time, vector_at(track.velocity, 0)
    )
    for link in scan.links[: scan.link_count]:
        sensor = sensors[link.sensor]
        chance = sensor.detection_probability + track.hearing[link.sensor % MOST_LINKS]
        link.share = 1.0 - _EDGE_LOSS * track.dimming
        if track.serial and scan.emitter == MANY:
            east, north, up = moved(point, -1.0, place(link))
            link.band = up * up > _LOW_TAN**2 * (east * east + north * north)
            link.azimuth = (
                int(SKY_AZIMUTHS * (math.atan2(east, north) / math.tau + 1.0)) % SKY_AZIMUTHS
            )
            chance += sensor.hearing[link.band, link.azimuth]
            if sensor.notch or min(sensor.rate_max, sensor.excess_max) < math.inf:
                link.share *= _share_in_windows(sensor, link, point, track)
        chance = clamp(link.share * min(chance, _MOST), _LEAST, _MOST)
        link.log_hit = math.log(chance * (1.0 - sensor.split_probability))
        link.log_miss, silence = math.log(1.0 - chance), silence * (1.0 - chance)
    return silence


@kernel
def learn_hearing(
    sensors: Records, link: Record, track: Record, is_heard: bool, weight: float
) -> None:
    """After `set_chances`. `weight` is the chance that the track's target was there to be heard."""
    sensor, k = sensors[link.sensor], link.sensor % MOST_LINKS
    weight *= link.share**4  # a miss at the beam's edge, or in a notch, says little of the link
    if not 0.0 <= weight < math.inf:  # one NaN would stay for ever
        return
    surprise = is_heard - sensor.detection_probability
    there = sensor.hearing[link.band, link.azimuth]
    track.hearing[k] += _TRACK_GAIN * weight * (surprise - there - track.hearing[k])
    if track.number:
        sensor.detection_probability += _LINK_GAIN * weight * surprise
        sensor.hearing[link.band, link.azimuth] += _SKY_GAIN * weight * (surprise - there)


@kernel
def learn_splitting(sensor: Record, is_split: bool, probability: float) -> None:
    change = 0.3 * _TRACK_GAIN * probability * (is_split - sensor.split_probability)
    if math.isfinite(change):
        learnt = sensor.split_probability + change
        sensor.split_probability = clamp(learnt, _LEAST_SPLIT, _MOST_SPLIT)
