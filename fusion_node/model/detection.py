"""The chance that a link detects a target: that it is in view, has not faded, and is heard.

A target fades at all its links together, as a Markov chain. Each link's chance of hearing one that
has not is learnt from the confirmed tracks, and each track learns how it differs from that.
"""

import math

from fusion_node.model.records import MOST_LINKS
from fusion_node.numerics.arrays import Record, Records
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp

# The share of the time that a target has not faded.
VISIBLE = 0.95
# No link is taken to be sure, or deaf: one echo lost or found would decide too much.
_LEAST, _MOST = 0.02, 0.98
# What one scan counts for: in a track's own chances, and in its links'.
_TRACK_GAIN, _LINK_GAIN = 0.1, 0.005
_LEAST_SPLIT, _MOST_SPLIT = 0.003, 0.8


@kernel
def visible_after(visible: float, fades: float) -> float:
    """The chance that a target has not faded, after so many times a fade's mean length."""
    return VISIBLE + (visible - VISIBLE) * math.exp(-fades)


@kernel
def set_chances(scan: Record, sensors: Records, track: Record) -> float:
    """Write each link's chances for a visible target in view. Returns the chance that none hears it."""
    silence = 1.0
    for link in scan.links[: scan.link_count]:
        sensor = sensors[link.sensor]
        own = track.hearing[link.sensor % MOST_LINKS]
        chance = clamp(sensor.detection_probability + own, _LEAST, _MOST)
        link.log_hit = math.log(chance * (1.0 - sensor.split_probability))
        link.log_miss, silence = math.log(1.0 - chance), silence * (1.0 - chance)
    return silence


@kernel
def learn_hearing(
    sensors: Records, link: Record, track: Record, is_heard: bool, weight: float
) -> None:
    """`weight` is the chance that the track's target was there to be heard."""
    sensor, k = sensors[link.sensor], link.sensor % MOST_LINKS
    surprise = weight * (is_heard - sensor.detection_probability)
    track.hearing[k] += _TRACK_GAIN * (surprise - weight * track.hearing[k])
    if track.number:
        sensor.detection_probability += _LINK_GAIN * surprise


@kernel
def learn_splitting(sensor: Record, is_split: bool, probability: float) -> None:
    change = 0.3 * _TRACK_GAIN * probability * (is_split - sensor.split_probability)
    sensor.split_probability = clamp(sensor.split_probability + change, _LEAST_SPLIT, _MOST_SPLIT)
