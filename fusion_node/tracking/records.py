"""The tracker's memory, and the thresholds that rule a track's life."""

from typing import NamedTuple

from fusion_node.association.hypotheses import ASSOCIATION
from fusion_node.association.sets import SEARCH
from fusion_node.filtering.gaussian import GAUSSIAN, STATE
from fusion_node.filtering.imm import MODES
from fusion_node.model.clutter import CLUTTER
from fusion_node.model.records import MOST_LINKS
from fusion_node.numerics.arrays import Floats, Record, Records, record_type


class Life(NamedTuple):
    """Each is a probability or a multiple of `coast_s`, so it holds for a bird as for an airliner."""

    confirmed: float = 0.99  # the probability at which a track is published
    lost: float = 0.05  # a confirmed track ends below this
    given_up: float = 1e-5  # and a tentative one below this
    benefit: float = 2e-4  # what any fix of free echoes starts with, at least
    births: float = 1e-3  # the new targets that a scan is expected to show
    name_odds: float = 1e3  # that two emissions of one name are one emitter's
    lifetime_coasts: float = 10.0  # a target's mean life
    fade_coasts: float = 1 / 30  # a fade's mean length
    exposure_coasts: float = 1 / 15  # the mean time in which a ghost gives itself away
    memory_coasts: float = 2.0  # for which clutter is remembered
    bias_coasts: float = 20.0  # for which the error of a stated height lasts
    tentative_coasts: float = 0.5  # the coast limit of a tentative track
    # A name lets a track outlast so many of its own longest silences, up to a limit.
    silences: float = 10.0
    named_coasts: float = 30.0


LIFE = Life()

TRACK = record_type(
    "time",  # of its state
    *("spread", "speed_spread"),  # the roots of its covariances' traces
    "emitter",
    "located",  # when two links last heard it
    "coast",  # how long after that it ends
    "existence",  # the probability that something gives its echoes
    "ghost",  # that those are several targets' echoes, which fit together by chance
    "visible",  # that it has not faded
    "searched",  # that the beam has just been on it in vain
    "astray",  # that its state is wrong, and its fixes are right
    "judged",  # the time at which those hold
    "crossed",  # when anything but its last two lone radars heard it
    "switched",  # when it last went from one of those to the other
    *("tan_azimuth", "tan_elevation"),  # of the last one's beam
    "reviewed",  # when it last had a fix of its own
    *("born", "novelty"),  # when it started; and the chance that its fix was of nothing known
    *("stated_height", "stated_at", "bias_sigma"),
    "dimming",  # one less its gain in a soft beam, in the scan in hand
    *("marked", "mark_variance"),  # when it was at `mark`, and how well that is known
    "proved_at",  # when it will have kept the least speed for long enough; zero if it has not got it
    "faintness",  # the log odds that it is heard half as often as a target
    "hits",  # the echoes that it has taken since its last message
    whole=(
        "serial",
        "number",  # zero while it is tentative
        "is_over",
        "is_waiting",  # for a fix, since it is too vague to take a frame's links one at a time
        "is_split",  # whether it has taken a group since its last message
        "has_travelled",  # as fast as the least speed
        "has_neighbours",  # or an echo that is one of a group
        *("radar", "other_radar"),  # the last two lone radars that ranged it, counted from 1
        "unchecked",  # how many of its latest fixes in a row had no echo to spare
    ),
    position=3,
    velocity=3,
    mark=3,
    bend=3,  # of its coordinates
    gap=3,  # to its latest fix
    probabilities=MODES,
    probabilities_ahead=MODES,
    hearing=MOST_LINKS,  # how much likelier each link is to hear it than any target
    modes=(GAUSSIAN, MODES),
    ahead=(GAUSSIAN, MODES),  # their predictions
)

# What a part of a frame leaves for the frame's review, for each echo.
CLAIM = record_type("claimed", "suspect", "held", whole=("owner",))  # held against a new target
# The columns of a message. After them come its state and that state's covariance.
NUMBER, ENDED, SCAN_INDEX, TIME, PROBABILITY, HEAD_COLUMNS = range(6)

MEMORY = record_type(
    *("speed_max", "climb_max", "acceleration_max", "speed_min", "coast", "known_height"),
    "flashes",  # the fixes in a scan, of late, that were of nothing that lasted
    *("height_scatter", "height_steps"),  # the variance of stated heights, from so many steps
    whole=("learns", "count", "scans", "started", "confirmed", "refused", "unsound", "written"),
    clutter=CLUTTER,
    association=ASSOCIATION,
    search=SEARCH,
    newcomer=TRACK,  # a target of which nothing is known
    spare=(GAUSSIAN, 3),
    work=(2, STATE, STATE),
)


class Store(NamedTuple):
    memory: Record
    scan: Record
    tracks: Records
    sensors: Records


class Messages(NamedTuple):
    heads: Floats
    states: Floats
