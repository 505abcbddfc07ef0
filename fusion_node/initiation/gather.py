"""Let each fix of a few echoes gather the echoes of the other links that agree with it."""

import math

from fusion_node.association.sets import next_choice
from fusion_node.config.network import Motion
from fusion_node.filtering.fixes import start_at
from fusion_node.filtering.gaussian import Gaussian
from fusion_node.filtering.linear_model import Expansion, linearise, update_by_echo
from fusion_node.model.clutter import ClutterMap, set_log_density
from fusion_node.model.detection import Target, set_detection_probabilities
from fusion_node.model.fixes import Fix
from fusion_node.model.records import MISS, LoadedScan, SensorModel, echoes_of, links_of
from fusion_node.model.scan import Cursor, load_scan
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import entry
from fusion_node.numerics.linalg import ZERO
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import local, unset


@entry
def gather_echoes(
    values: Floats,
    fixes: Records[Fix],
    indices: Integers,
    scores: Floats,
    scans: Records[LoadedScan],
    sensors: Records[SensorModel],
    clutter: Records[ClutterMap],
    limits: tuple[float, float, float],
) -> None:
    """For a packed scan whose echoes all hold at its own time.

    Each fix gets a row of `indices`, with an echo's index in its report or MISS for each link; and a
    score, the log odds of the echoes that it has gathered and of the links that had none for it.
    """
    scan, state = scans[0], unset(Gaussian)
    load_scan(scan, sensors, values, fixes, Cursor(0, 0))
    set_detection_probabilities(scan, sensors, local(Target))
    for link in links_of(scan):
        for echo in echoes_of(scan, link):
            set_log_density(clutter[0], sensors[link.sensor], scan, link, echo)
    for n in range(scan.fix_count):
        fix, scores[n], has_moved = scan.fixes[n], 0.0, True
        start_at(scan.scene, fix, state, Motion(limits[0], limits[1], limits[2]), 0.0)
        for k in range(scan.link_count):
            link, pick = scan.links[k], fix.picks[k]
            if pick == MISS:
                if has_moved:
                    linearise(scan, state, Expansion(ZERO, 0.0, 0.0, 1.0))
                pick, gain = next_choice(scan, link, state, math.inf)
                scores[n], has_moved = scores[n] + gain, pick != MISS
                if pick != MISS:
                    update_by_echo(state, link, scan.echoes[pick])
            indices[n, k] = MISS if pick == MISS else scan.echoes[pick].index
