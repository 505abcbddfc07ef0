"""The data that the kernels share: inputs, scratch space and results.

Lengths are in metres and vectors in the beam frame, whose origin is the transmitter. A *path* is a
delay times the propagation speed.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fusion_node.solver.model.beam import Vector

Floats: TypeAlias = NDArray[np.float64]
# NumPy's types cannot describe the fields of a structured array.
Record: TypeAlias = Any
Records: TypeAlias = Any


def float_record(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64) for name in names], align=True)


# One geometry: a beam frame, and for each sensor its place and the extremes of x·w over the beam.
FRAME = np.dtype(
    [("origin", "f8", 3), ("axes", "f8", (3, 3)), ("tan_azimuth", "f8"), ("tan_elevation", "f8")],
    align=True,
)
SITE = float_record("x", "y", "z", "dot_min", "dot_max")

# One sensor that has a delay for the detection in hand. The transmitter is first.
SENSOR = float_record(
    *("index", "x", "y", "z", "norm2", "dot_min", "dot_max"),
    *("path", "sigma", "weight", "delta"),
    *("lower", "upper", "squared", "distance", "basis_0", "basis_1", "basis_2", "remainder"),
    *("error", "slope_r", "slope_u", "slope_v", "surprise", "scratch"),
)

# A box in the chart of one face of the cube around the transmitter.
CELL = float_record("face", "u_low", "u_high", "v_low", "v_high")
MAX_CELLS = 256

NODES_U, NODES_V = 12, 10
NODE_COUNT = NODES_U * NODES_V
# One array for each quantity, so that loops over the nodes vectorise.
NODES = np.dtype(
    [(name, "f8", NODE_COUNT) for name in ("x", "y", "z", "weight", "ee", "eg", "gg")], align=True
)

# An input row: these three columns, then m paths (NaN for a miss), then their m sigmas.
SLOT, RANGE_MIN, RANGE_MAX, PATHS = range(4)

# A result row: these columns, then m values each of δ, the residual and the outlier mark.
OUTCOME, FLAGS, ITERATIONS, EIGENRATIO = range(4)
POSITION, COVARIANCE, POSTERIOR_MEAN, POSTERIOR_COVARIANCE, PER_SENSOR = 4, 7, 16, 19, 28


class Settings(NamedTuple):
    method: int
    power: int
    uses_beam: bool
    refine: bool
    reject_outliers: bool
    min_receivers: int
    needs_support: bool


class Look(NamedTuple):
    """What is fixed while one detection is solved."""

    range: float  # the paper's b
    scale: float  # s, the median noise of the receivers' paths
    tan_azimuth: float  # zero with no beam
    tan_elevation: float
    up: Vector
    power: int
