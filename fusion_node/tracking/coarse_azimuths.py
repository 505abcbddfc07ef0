"""A narrow beam as a measurement of the azimuth, for an echo that nothing else places.

Its error is the target's place within the beam, which changes only as the target crosses that. So all
the looks of one crossing together count as one measurement.
"""

import math

from fusion_node.filtering.gaussian import POSITION, VELOCITY, Gaussian, update_part
from fusion_node.initiation.plots import coarse_sigma
from fusion_node.model.records import ScanBeam
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import TINY, dot, moved, vector_at


@kernel
def update_by_coarse_azimuth(beam: ScanBeam, state: Gaussian, revisit_s: float) -> None:
    ahead, left = vector_at(beam.axes[0], 0), vector_at(beam.axes[1], 0)
    line = moved(vector_at(state.mean, POSITION), -1.0, vector_at(beam.origin, 0))
    sigma_m = coarse_sigma(beam) * dot(ahead, line)
    crossed_m = abs(dot(left, vector_at(state.mean, VELOCITY)) * revisit_s) + TINY
    looks = max(math.sqrt(12.0) * sigma_m / crossed_m, 1.0)
    update_part(state, POSITION, left, -dot(left, line), looks * sigma_m * sigma_m)
