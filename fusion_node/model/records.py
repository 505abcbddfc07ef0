"""A scan as the kernels hold it: its links, their echoes, and the fixes that were made of those.

Lengths are in metres, in local east, north, up, and times are in seconds.
"""

from typing import Annotated, NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import inlined
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.measurement import Link
from fusion_node.solver.model.quantities import AZIMUTH, HEIGHT, PATH, QUANTITIES
from fusion_node.solver.model.scene import Scene, local_scene
from fusion_node.wire.messages import MAX_DELAYS

MOST_LINKS, MOST_FIXES = 64, MAX_DELAYS
# Each link keeps room for the groups that its echoes may form.
MOST_ECHOES = MOST_LINKS * MAX_DELAYS * 3 // 2
MISS = -1  # in the place of an echo, or of a track
# As a scan's emitter: the scan is of any number of targets. Else it is of one, which may be NAMELESS.
MANY = -1.0
# The odds that two detections of one name are one target's, and that a named one is no clutter.
NAME_ODDS = 1e3
# The number of entries in a target's Gaussian; see filtering/gaussian.py.
SIZE = 12
# A sensor's probability of detection is learnt by azimuth, for the low sky and for the high.
SKY_AZIMUTHS, SKY_BANDS = 36, 2


class ScanBeam(Record):
    # The tangents of the angles from its axis to its edges; zero for no beam.
    tan_azimuth: float
    tan_elevation: float
    range_min: float
    range_max: float
    origin: Annotated[Floats, 3]
    axes: Annotated[Floats, 3, 3]  # forward, left and up
    # The half widths of a Gaussian beam, in radians; zero for one with hard edges.
    soft_azimuth: float
    soft_elevation: float
    # A radar that turns has passed over this share of a turn, up to the azimuth `swept_to` in radians.
    # That is NaN where it is not known. For any other look the share is 1.
    swept_share: float
    swept_to: float


class SensorModel(Record):
    """What the config says of a sensor's link, and what has been learnt of it."""

    site: Annotated[Floats, 3]
    transmitter: Annotated[Floats, 3]
    legs: int
    shares_offset: bool
    quantity: int  # that which each of its echoes has: PATH, HEIGHT or AZIMUTH
    sigma: float  # in metres; see `Network.sigmas_m`
    azimuth_sigma: float  # in radians; zero if it measures none
    scan_period: float  # zero if it does not turn
    range_min: float  # of its cover, from its own site
    range_max: float
    rate_sigma: float
    rate_period: float  # modulo which it knows a rate; zero for none
    rate_notch: float  # it is blind to rates below this
    rate_max: float
    excess_max: float  # the longest path that it hears, beyond the direct one
    detection_probability: float
    # What to add to that probability in each part of its sky.
    detection_offsets: Annotated[Floats, SKY_BANDS, SKY_AZIMUTHS]
    split_probability: float  # that one target gives it several echoes
    # How often the deviations of its plots are halved for the tracks, and the evidence for once more
    # and for once less; see tracking/scatter.py.
    halvings: int
    finer_odds: float
    coarser_odds: float
    longest_path: float  # of those that it has reported
    sector: int  # of the clutter map, for its latest pointing
    slot: int  # its row in the clutter map, which outlasts a change of its index


class LinearModel(Record):
    """Near one state, a quantity is base + jacobian·x."""

    base: float
    jacobian: Annotated[Floats, SIZE]
    noise: float  # the variance that this model adds to the measurement's own


class ScanLink(Link):
    """Its `quantity` is that which each of its echoes has."""

    sensor: int
    report_lag: float  # from the scan's time to that of its report
    has_lags: bool  # whether its echoes each have a time of their own
    # Its echoes run from `first` to `first_group`, and their groups from there to `end`.
    first: int
    first_group: int
    end: int
    measures: Annotated[Integers, QUANTITIES]  # 1 for each quantity that any of its echoes has
    periods: Annotated[Floats, QUANTITIES]  # modulo which it knows each; zero for none
    # The rest is for the target in hand.
    lag: float  # from the scan's time to that of its echo
    models: Annotated[Records[LinearModel], QUANTITIES]
    log_hit: float  # the log probabilities that it gives an echo of the target, and none
    log_miss: float
    # The share of its probability of detection that the beam and its limits leave.
    detectable: float
    miss_unless_deaf: float  # the probability of a miss, if it can hear that target at all
    sky_band: int
    sky_azimuth: int


class Echo(Record):
    """One detection; or a group of neighbouring ones, which stands at their mean."""

    values: Annotated[Floats, QUANTITIES]  # NaN for a quantity that it lacks
    sigmas: Annotated[Floats, QUANTITIES]
    index: int  # in its report
    serial: int  # counted from 1 over all scans
    emitter: float  # the digest of its name, or NAMELESS
    lag: float  # from its link's report to its own time
    group: int  # the echo that stands for it and its neighbours, or MISS
    log_clutter: float  # the log density of false echoes at its values
    path_density: float  # the same in path alone, and not as a log
    is_crowded: bool  # whether it has more neighbours than targets would give
    is_barred: bool  # from the search in hand
    gain: float  # what it would add to the set in hand
    wanted: int  # the number of candidates whose best set has it
    claimed: float  # the probability that it is any target's
    reserved: float  # that probability, as far as the tracks hold it against a new target
    # What it counts for as clutter all the same, since its track may be false.
    clutter_weight: float
    owner: int  # the slot of the track that probably has it, or MISS
    # That it is the owner's; zero where an earlier scan gave it that owner.
    owner_probability: float
    candidate_probability: float  # that it is of the candidate in hand


class Measurement(NamedTuple):
    """One quantity of one echo."""

    quantity: int
    value: float
    sigma: float
    period: float  # modulo which the value is known; zero for none


class ScanFix(Record):
    peak: Annotated[Floats, 3]  # the position that fits best
    mean: Annotated[Floats, 3]  # the moments of its posterior
    covariance: Annotated[Floats, 3, 3]
    lag: float  # from the scan's time to that at which the signal met the target
    is_checked: bool  # whether it has an echo to spare
    is_ambiguous: bool  # whether a second position fits about as well
    picks: Annotated[Integers, MOST_LINKS]  # for each link, an echo or MISS
    # Of its echoes' likelihood ratio as one target's, integrated over all places.
    log_evidence: float
    log_volume: float  # of the space in which such a target could have turned up
    log_odds: float  # that they are of something new, rather than clutter


class LoadedScan(Record):
    time: float
    emitter: float  # MANY, NAMELESS or the digest of a name
    counts_silence: bool  # whether to hear nothing speaks against a target in view
    is_part: bool  # whether it is one report of a frame, whose review is to come
    is_review: bool  # whether it is a whole frame, of which the tracks have seen all but the fixes
    has_details: bool  # whether any echo has an angle, a name, a stated height or a lag
    sought_emitter: float  # the name of the target in hand
    link_count: int
    fix_count: int
    # These are the config's, and outlast the scan.
    stated_height_sigma: float
    slowness: float  # of sound, in seconds a metre; zero for radio, in whose flight no target moves
    scene: Scene
    beam: ScanBeam
    links: Annotated[Records[ScanLink], MOST_LINKS]
    fixes: Annotated[Records[ScanFix], MOST_FIXES]
    echoes: Annotated[Records[Echo], MOST_ECHOES]


@inlined
def links_of(scan: LoadedScan) -> Records[ScanLink]:
    return scan.links[: scan.link_count]


@inlined
def echoes_of(scan: LoadedScan, link: ScanLink) -> Records[Echo]:
    """Its own, without their groups."""
    return scan.echoes[link.first : link.first_group]


@inlined
def measurement_of(link: ScanLink, echo: Echo, quantity: int) -> Measurement:
    return Measurement(
        quantity, echo.values[quantity], echo.sigmas[quantity], link.periods[quantity]
    )


def blank_scan(network: Network) -> Records[LoadedScan]:
    scans = LoadedScan.untouched_zeros()
    scans[0].scene = local_scene(network.world)[0]
    scans[0].scene.size = network.span_m
    scans[0].stated_height_sigma = network.stated_height_sigma_m
    scans[0].slowness = 1 / network.speed_mps if network.is_sound else 0.0
    return scans


def sensor_table(network: Network) -> Records[SensorModel]:
    """A row for each sensor, and a last one for the heights that targets state."""
    config, table = network.config, SensorModel.zeros(len(network.ids) + 1)
    table["slot"] = range(len(table))
    table["detection_probability"] = config.association.detection_probability
    table["split_probability"] = 0.5 if config.targets.extent_m else 0.1
    sensors, heights = table[:-1], table[len(network.ids)]
    heights.quantity, heights.sigma, heights.rate_sigma = HEIGHT, network.stated_height_sigma_m, 1.0
    sensors["site"], sensors["transmitter"] = network.positions_m, network.sources_m
    sensors["legs"], sensors["shares_offset"] = network.legs_of, network.shares_offset
    sensors["quantity"], sensors["sigma"] = PATH, network.sigmas_m
    sensors["quantity"][network.finders.start :] = AZIMUTH
    sensors["azimuth_sigma"] = [own.sigma if own else 0.0 for own in network.azimuths]
    sensors["scan_period"] = [network.scan_periods_s.get(i, 0.0) for i in range(len(sensors))]
    sensors["range_min"] = [sensor.range_min_m for sensor in config.sensors]
    sensors["range_max"] = [sensor.range_max_m or np.inf for sensor in config.sensors]
    sensors["rate_sigma"], sensors["rate_period"] = network.rate_sigmas_mps, network.folds_mps
    sensors["rate_notch"] = [sensor.rate_notch_mps for sensor in config.sensors]
    sensors["rate_max"] = [sensor.rate_max_mps or np.inf for sensor in config.sensors]
    sensors["excess_max"] = [sensor.excess_path_max_m or np.inf for sensor in config.sensors]
    return table
