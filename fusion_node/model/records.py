"""A scan as the kernels hold it. Lengths are in metres, in local east, north, up."""

import numpy as np

from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Records, record_type, untouched_zeros
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene, local_scene
from fusion_node.wire.messages import MAX_DELAYS

MOST_LINKS, MOST_FIXES = 64, 512
# Each link keeps room for the groups that its echoes may form.
MOST_ECHOES = MOST_LINKS * MAX_DELAYS * 3 // 2
MISS = -1  # in the place of an echo
# As a scan's emitter: it is of any number of targets, or of one with no name.
MANY, NAMELESS = -1.0, 0.0
# The entries of a target's Gaussian; see filtering/gaussian.py.
SIZE = 12

BEAM = record_type(
    *("tan_azimuth", "tan_elevation"),  # of its edges; zero for no beam
    *("soft_azimuth", "soft_elevation"),  # the half widths of a Gaussian beam; else zero
    *("range_min", "range_max"),
    origin=3,
    axes=(3, 3),
)
# The parts of a sensor's sky in which its chance of detection is learnt: by azimuth, low and high.
SKY_AZIMUTHS, SKY_BANDS = 36, 2

# What is known of a link before any report, and what is learnt of it.
SENSOR = record_type(
    *("sigma", "rate_sigma"),
    *("fold", "notch"),  # its rates' ambiguity, and the least that it hears; or zero
    "detection_probability",
    "longest",  # path that it has reported
    "split_probability",  # that a target's echo comes as several
    *(
        "rate_max",
        "excess_max",
    ),  # the most that it hears, in rate and in path beyond the direct one
    # The clutter map's: for its latest pointing; and its own number there, which outlasts its index.
    whole=("legs", "sector", "slot"),
    hearing=(SKY_BANDS, SKY_AZIMUTHS),  # how much likelier it is to hear a target there
    site=3,
    transmitter=3,
)

LINK = np.dtype(
    [
        *((name, Path.dtype[name]) for name in Path.dtype.names or ()),
        *record_type(
            "lag",  # from the time of the state to that of the echoes
            "fold",
            "share",  # of its usual chance of detection, what the beam and its notch leave
            *("log_hit", "log_miss"),  # the chances that it hears the target in hand, and does not
            # A path is path_base + path_jacobian·x, with a noise of path_noise beside its own.
            *("path_base", "path_noise", "rate_base", "rate_noise"),
            # Its echoes run from first to first_group, and their groups from there to end.
            whole=("sensor", "first", "first_group", "end", "has_rates", "band", "azimuth"),
            site_velocity=3,
            transmitter_velocity=3,
            path_jacobian=SIZE,
            rate_jacobian=SIZE,
        ).descr,
    ],
    align=True,
)

ECHO = record_type(
    *("path", "sigma", "rate", "rate_sigma"),  # the rate is NaN if it has none
    "log_clutter",  # the density of false echoes there
    "claimed",  # the probability that it is a target's
    "suspect",  # what it counts for as clutter all the same, since its track may be of clutter
    "held",  # how firmly it was, by the parts of its frame
    "own_claim",  # the part of that which is of the candidate in hand
    whole=(
        "index",  # in its report
        "group",  # the echo that stands for it and its neighbours together, or MISS
        "owner",  # the place of the track that probably has it, or MISS
        "wanted",  # by how many, as part of their best sets
        "is_crowded",  # by more echoes than targets make
        "is_barred",  # from a search
    ),
)

FIX = record_type(
    "log_evidence",  # of its echoes' odds as one target's, integrated over all places
    "log_volume",  # in which such a target could have turned up
    whole=("is_checked", "is_ambiguous"),  # whether it has an echo to spare; and two minima
    position=3,  # the moments of its posterior
    covariance=(3, 3),
    peak=3,  # the fix itself
    picks=("i8", MOST_LINKS),  # an echo or MISS for each link
)

SCAN = record_type(
    "time",
    "emitter",  # MANY, NAMELESS or a name's digest
    whole=(
        "counts_silence",  # whether to hear nothing speaks against a target in view
        "is_part",  # of a frame, whose review is to come
        "is_review",  # of a frame: the tracks have seen its echoes, but not its fixes
        *("link_count", "fix_count"),
    ),
    scene=Scene.dtype,
    beam=BEAM,
    links=(LINK, MOST_LINKS),
    fixes=(FIX, MOST_FIXES),
    echoes=(ECHO, MOST_ECHOES),
)


def blank_scan(network: Network) -> Records:
    scan = untouched_zeros(SCAN)
    scan["scene"] = local_scene(network.world)
    scan["scene"]["size"] = network.span_m
    return scan


def sensor_table(network: Network) -> Records:
    """A row for each sensor, and a last for a height that a target states."""
    table: Records = np.zeros(len(network.ids) + 1, SENSOR)
    table["sigma"] = *network.sigmas_m, network.stated_height_sigma_m
    table["rate_sigma"] = *network.rate_sigmas_mps, 1.0
    table["fold"][:-1] = network.folds_mps
    table["notch"][:-1] = [sensor.rate_notch_mps for sensor in network.config.sensors]
    table["slot"] = range(len(table))
    table["rate_max"][:-1] = [sensor.rate_max_mps or np.inf for sensor in network.config.sensors]
    table["excess_max"][:-1] = [
        sensor.excess_path_max_m or np.inf for sensor in network.config.sensors
    ]
    table["detection_probability"] = network.config.association.detection_probability
    table["split_probability"] = 0.5 if network.config.targets.extent_m else 0.1
    own = table[:-1]
    own["legs"], own["site"], own["transmitter"] = (
        network.legs,
        network.positions_m,
        network.sources_m,
    )
    return table
