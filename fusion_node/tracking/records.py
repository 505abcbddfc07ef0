"""What the tracker keeps from scan to scan, and the probabilities and times that rule a track's life."""

import math
from typing import Annotated, NamedTuple

from fusion_node.association.hypotheses import Association
from fusion_node.association.selection import Selection
from fusion_node.association.windows import Window
from fusion_node.config.network import Motion
from fusion_node.filtering.imm import Modes
from fusion_node.initiation.triangulation import Bearings
from fusion_node.initiation.unaided.sweep import Sweep
from fusion_node.model.clutter import ClutterMap, PastEcho
from fusion_node.model.detection import Target
from fusion_node.model.records import MOST_LINKS, LoadedScan, SensorModel
from fusion_node.model.updates import TakenEcho, Update
from fusion_node.model.zones import Standing, Zones
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import inlined
from fusion_node.numerics.records import Record, Records
from fusion_node.tracking.feeders import Feeders
from fusion_node.tracking.lone_echoes import LoneEchoes

# A message has a track's position and its velocity.
PUBLISHED = 6
MOST_PENDING = 1 << 16
# After so many fixes in a row with no echo to spare, a track may be a ghost.
UNVOUCHED = 2
UNKNOWNS = 3  # so many echoes make a fix with none to spare


class Life(NamedTuple):
    """None has a unit, and times are multiples of `coast_s`, so each holds for a bird as for an airliner."""

    confirmed: float = 0.99  # the probability of existence at which a track is published
    lost: float = 0.05  # a confirmed track ends below this
    given_up: float = 0.05  # and a tentative one below this share of what it began with
    least_birth: float = 1e-7  # none begins with less
    births: float = 1e-3  # the number of new targets that a scan is expected to show
    unheard: float = 0.5  # that a sensor which has not yet heard a target cannot hear it at all
    silent: float = 0.99  # the same, for a receiver that was silent beside its transmitter's plot
    stray: float = (
        0.3  # that a target's echo comes through a sidelobe; and that a reflector repeats it
    )
    wrong_speed: float = 0.05  # that one look misleads about a speed, as a turbine's blades do
    crossing: float = 0.2  # that a target which seems beyond the sites' plane has just crossed it
    lifetime_coasts: float = 10.0  # a target's mean life
    fade_coasts: float = 1 / 30  # a fade's mean length
    rival_coasts: float = (
        0.1  # the mean time in which the tracks that would expose a ghost catch up
    )
    memory_coasts: float = 2.0  # for which clutter is remembered
    bias_coasts: float = 20.0  # for which the error of a stated height lasts
    tentative_coasts: float = 0.5  # the coast limit of a tentative track
    lately_coasts: float = 0.5  # for which a message names a sensor that has fed its track
    bearing_coasts: float = (
        4.0  # for which bearings alone keep a track that other sensors have lost
    )
    # A name lets a track outlast so many of its own longest silences, up to a limit.
    silences: float = 10.0
    named_coasts: float = 30.0


LIFE = Life()
PLAIN_LOG_ODDS = math.log(LIFE.confirmed / (1.0 - LIFE.confirmed))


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
    # The probability that its target is at its mirror image in the sites' plane; see images.py.
    image_probability: float
    gap_to_image: Annotated[Floats, 3]

    # Whether it is of a target.
    existence: float  # the probability that something gives its echoes
    least_existence: float  # below which it ends
    window: Window
    is_established: bool  # see decisions.py
    visibility: float  # the probability that it has not faded
    searched_share: float  # of its Gaussian, what the beam has just passed over in vain
    probabilities_at: float  # the time at which those probabilities hold
    # The probability that its first fix was of nothing known; zero once that is counted.
    novelty: float
    speed_odds: float  # the log odds that it is no slower than `speed_min_mps`
    faintness: float  # the log odds that it is heard half as often as a target
    unchecked_fixes: int  # how many of its latest fixes in a row had no echo to spare

    # Its life.
    born_at: float
    took_off_at: float  # the latest at which it may have been on the floor; only masks need it
    updated_at: float  # when two links last heard it
    feeders: Feeders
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


class Claim(Record):
    """What a part of a frame leaves of one echo for the frame's review; see `Echo`."""

    frame: int  # the number of the frame that it is for, counted from 1
    serial: int
    claimed: float
    reserved: float
    clutter_weight: float
    owner: int


class PendingEcho(PastEcho):
    """One of which it is not yet known whether a new track will explain it; see unexplained.py."""

    serial: int
    sensor: int
    time: float
    free: float  # the probability that it is no established track's
    weight: float  # the clutter map's, when it was counted in the coarse cells
    explained: float  # the greatest probability of any tentative track that has had it


class Journal(Record):
    """The updates that the call in hand has made; see journal.py."""

    is_kept: bool
    update_count: int
    echo_count: int
    updates: Annotated[Records[Update], 1 << 15]
    echoes: Annotated[Records[TakenEcho], 1 << 17]


class Memory(Record):
    # From the config.
    speed_max: float
    climb_max: float
    acceleration_max: float
    speed_min: float
    coast: float
    known_height: float  # or NaN
    learns: bool
    is_mixed: bool  # whether some sensors may be unable to hear a target that others do
    has_notch: bool
    zones: Zones
    gives_assignments: bool  # for every scan, and not only for the parts of frames

    # What has been learnt.
    clutter: ClutterMap
    pending: Annotated[Records[PendingEcho], MOST_PENDING]  # a ring
    lone_echoes: LoneEchoes
    bearings: Bearings
    transient_rate: float  # the fixes in a scan, of late, that were of nothing that lasted
    scans: int  # over which that is averaged
    height_scatter: float  # the variance of stated heights
    height_steps: float  # from which that is known

    # Running totals.
    frames: int
    echoes: int
    settled_echoes: int  # that are no longer pending
    started: int
    confirmed: int
    refused: int
    cut: int
    unsound: int

    count: int  # of the live tracks, which fill the first slots
    # How many of each the call in hand has written.
    messages: int
    assignments: int
    association: Association
    selection: Selection
    sweep: Sweep
    journal: Journal


class Message(Record):
    """A confirmed track after an update, or at its end."""

    number: int
    serial: int
    is_end: bool
    scan: int  # its place among those of the call
    time: float
    probability: float
    emitter: float  # the digest of its name, or NAMELESS
    sensors: Annotated[Integers, MOST_LINKS]  # that have fed it of late, among MISSes
    mean: Annotated[Floats, PUBLISHED]
    covariance: Annotated[Floats, PUBLISHED, PUBLISHED]
    # Of the position, without the errors that last and so would outlast smoothing too.
    passing_covariance: Annotated[Floats, 3, 3]
    standing: Standing  # only where there are zones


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


@inlined
def assumed_existence(track: TrackState) -> float:
    """A tentative track is associated as if it were sure, since its odds may be too small to count."""
    return track.existence if track.is_established else 1.0
