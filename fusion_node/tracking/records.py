"""What the tracker keeps from scan to scan, and the probabilities and times that rule a track's life."""

from typing import Annotated, NamedTuple

from fusion_node.association.hypotheses import Association
from fusion_node.config.network import Motion
from fusion_node.filtering.imm import Modes
from fusion_node.model.clutter import ClutterMap
from fusion_node.model.detection import Target
from fusion_node.model.records import LoadedScan, SensorModel
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import inlined
from fusion_node.numerics.records import Record, Records
from fusion_node.tracking.lone_echoes import LoneEchoes

# A message has a track's position and its velocity.
PUBLISHED = 6


class Life(NamedTuple):
    """None has a unit, and times are multiples of `coast_s`, so each holds for a bird as for an airliner."""

    confirmed: float = 0.99  # the probability of existence at which a track is published
    lost: float = 0.05  # a confirmed track ends below this
    given_up: float = 1e-5  # and a tentative one below this
    least_birth: float = 2e-4  # a track that starts from unclaimed echoes has at least this
    births: float = 1e-3  # the number of new targets that a scan is expected to show
    unheard: float = 0.5  # that a sensor which has not yet heard a target cannot hear it at all
    silent: float = 0.99  # the same, for a receiver that was silent beside its transmitter's plot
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


class TrackState(Target):
    """Each time is in seconds on the tracker's clock. `memory.py` has the names that they are saved under."""

    # Its filter.
    modes: Modes
    predicted: Modes  # for the scan in hand
    # Of the axes of its prediction, and of those of its modes; see filtering/curved_axes.py.
    curvature: Annotated[Floats, 3]
    held_curvature: Annotated[Floats, 3]
    # The probability that its filter has lost the target, which its fixes still show.
    divergence: float
    gap_to_fix: Annotated[Floats, 3]  # from its state to its latest fix

    # Whether it is of a target.
    existence: float  # the probability that something gives its echoes
    ghost_probability: float  # that those are several targets' echoes, which fit together by chance
    visibility: float  # the probability that it has not faded
    searched_share: float  # of its Gaussian, what the beam has just passed over in vain
    probabilities_at: float  # the time at which those four hold
    # The probability that its first fix was of nothing known; zero once that is counted.
    novelty: float
    faintness: float  # the log odds that it is heard half as often as a target
    unchecked_fixes: int  # how many of its latest fixes in a row had no echo to spare
    reviewed_at: float  # when it last had a fix of its own

    # Its life.
    born_at: float
    updated_at: float  # when two links last heard it
    heard_by: int  # the first link of the last scan in which it had a plot
    coast: float  # how long after that it ends
    is_over: bool

    # What it has taken since its last message.
    hits: float  # the expected number of echoes
    is_split: bool  # whether it has taken a group of them
    has_neighbours: bool  # or an echo that is one of a group
    is_waiting: bool  # for its frame's fixes, since it is too vague to take the links one at a time

    # The height that its target states; see heights.py.
    stated_height: float
    stated_at: float
    bias_sigma: float

    # Whether it moves at the least speed; see impostors.py.
    has_travelled: bool
    mark: Annotated[Floats, 3]  # an earlier position, from which its travel is measured
    mark_variance: float
    marked_at: float
    proved_at: float  # when it will have kept that speed for long enough; zero if it is too slow


class Claim(Record):
    """What a part of a frame leaves of one echo for the frame's review; see `Echo`."""

    frame: int  # the number of the frame that it is for, counted from 1
    claimed: float
    reserved: float
    clutter_weight: float
    owner: int


class Memory(Record):
    # From the config.
    speed_max: float
    climb_max: float
    acceleration_max: float
    speed_min: float
    coast: float
    known_height: float  # or NaN
    learns: bool
    has_angles: bool
    gives_assignments: bool  # for every scan, and not only for the parts of frames

    # What has been learnt.
    clutter: ClutterMap
    lone_echoes: LoneEchoes
    transient_rate: float  # the fixes in a scan, of late, that were of nothing that lasted
    scans: int  # over which that is averaged
    height_scatter: float  # the variance of stated heights
    height_steps: float  # from which that is known

    # Running totals.
    frames: int
    started: int
    confirmed: int
    refused: int
    unsound: int

    count: int  # of the live tracks, which fill the first slots
    # How many of each the call in hand has written.
    messages: int
    assignments: int
    association: Association


class Message(Record):
    """A confirmed track after an update, or at its end."""

    number: int
    is_end: bool
    scan: int  # its place among those of the call
    time: float
    probability: float
    emitter: float  # the digest of its name, or NAMELESS
    mean: Annotated[Floats, PUBLISHED]
    covariance: Annotated[Floats, PUBLISHED, PUBLISHED]


class AssignmentRecord(Record):
    """The fields of `model.assignments.Assignment`, but for the scan's place in that of its time."""

    scan: int
    sensor: int
    detection: int
    serial: int
    number: int
    slot: int
    probability: float
    reserved: float
    starts_track: bool


class Store(NamedTuple):
    """All that the tracker's steps work on."""

    memory: Memory
    scan: LoadedScan  # the one in hand
    tracks: Records[TrackState]
    sensors: Records[SensorModel]


@inlined
def live_tracks(store: Store) -> Records[TrackState]:
    return store.tracks[: store.memory.count]


@inlined
def limits_of(memory: Memory) -> Motion:
    return Motion(memory.speed_max, memory.climb_max, memory.acceleration_max)


@inlined
def stated_heights(store: Store) -> SensorModel:
    """Their `sigma` is that of the part of a stated height's error that lasts."""
    return store.sensors[len(store.sensors) - 1]
