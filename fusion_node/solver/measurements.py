"""Read one input row into the sensors' scratch records."""

import math

from fusion_node.solver.edmar.bounds import in_gate, squared_bounds
from fusion_node.solver.model.beam import MAX_LENGTH_M
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.options import BAD_VALUE, NO_DETECTION, SOLVED
from fusion_node.solver.records import PATHS, Floats, Records

_MIN_SIGMA_M = 1e-30
# Noise below this share of a path is lost in rounding.
_RELATIVE_PRECISION = 1e-11


@kernel
def check_row(row: Floats, m: int) -> int:
    if math.isnan(row[PATHS]):
        return NO_DETECTION
    for i in range(m):
        path, sigma = row[PATHS + i], row[PATHS + m + i]
        sound = abs(path) <= MAX_LENGTH_M and _MIN_SIGMA_M <= sigma <= MAX_LENGTH_M
        if not (sound or math.isnan(path)):
            return BAD_VALUE
    return SOLVED


@kernel
def load_sensors(scratch: Records, sites: Records, row: Floats, outliers: Floats) -> int:
    """Fill a record for each sensor that has a path and is no outlier; return how many."""
    m, count = len(sites), 0
    for i in range(m):
        path = row[PATHS + i]
        if math.isnan(path) or outliers[i] != 0.0:
            continue
        sensor, site = scratch[count], sites[i]
        sensor.index, sensor.x, sensor.y, sensor.z = i, site.x, site.y, site.z
        sensor.norm2 = site.x * site.x + site.y * site.y + site.z * site.z
        sensor.dot_min, sensor.dot_max = site.dot_min, site.dot_max
        sensor.path, sensor.delta = path, path - 0.5 * row[PATHS]
        sensor.sigma = max(row[PATHS + m + i], _RELATIVE_PRECISION * abs(path))
        sensor.weight = 1.0 / sensor.sigma
        count += 1
    return count


@kernel
def mark_ungated(sensors: Records, outliers: Floats) -> int:
    """Mark the receivers whose echo cannot come from the beam; return how many."""
    transmitter, count = sensors[0], 0
    for i in range(1, len(sensors)):
        sensor = sensors[i]
        b = max(transmitter.delta, 0.0)
        lower, upper = squared_bounds(sensor.norm2, sensor.dot_min, sensor.dot_max, b)
        if not in_gate(sensor.delta, sensor.sigma**2 + transmitter.sigma**2, lower, upper):
            outliers[int(sensor.index)] = 1.0
            count += 1
    return count


@kernel
def _select(sensors: Records, rank: int) -> float:
    """The scratch value of this rank, in linear time (Hoare's selection)."""
    low, high = 0, len(sensors) - 1
    while low < high:
        pivot, i, j = sensors[rank].scratch, low, high
        while i <= j:
            while sensors[i].scratch < pivot:
                i += 1
            while sensors[j].scratch > pivot:
                j -= 1
            if i <= j:
                sensors[i].scratch, sensors[j].scratch = sensors[j].scratch, sensors[i].scratch
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return float(sensors[rank].scratch)


@kernel
def median_sigma(receivers: Records) -> float:
    for receiver in receivers:
        receiver.scratch = receiver.sigma
    count = len(receivers)
    return 0.5 * (_select(receivers, (count - 1) // 2) + _select(receivers, count // 2))
