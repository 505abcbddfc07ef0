"""Turn the solver's result rows into numbered estimates."""

from collections.abc import Sequence

from fusion_node.config.network import Network
from fusion_node.fusion.dwell import Dwell
from fusion_node.solver.options import ARCE, FLAGS_OF_MASK, estimator_named
from fusion_node.solver.records import (
    COVARIANCE,
    EIGENRATIO,
    FLAGS,
    ITERATIONS,
    PER_SENSOR,
    POSITION,
    POSTERIOR_COVARIANCE,
    POSTERIOR_MEAN,
)
from fusion_node.wire.messages import VERSION, Estimate, Measurement

_POSITION, _MEAN = (slice(start, start + 3) for start in (POSITION, POSTERIOR_MEAN))
_C0, _C1, _C2 = (slice(COVARIANCE + k, COVARIANCE + k + 3) for k in (0, 3, 6))
_P0, _P1, _P2 = (slice(POSTERIOR_COVARIANCE + k, POSTERIOR_COVARIANCE + k + 3) for k in (0, 3, 6))


class EstimateMaker:
    def __init__(self, network: Network, run: int) -> None:
        m = len(network.ids)
        self._node, self._run, self._seq = network.config.node.id, run, -1
        self._frame = network.frame
        self._estimator = network.config.solver.estimator
        self._has_edm_stage = estimator_named(self._estimator).method != ARCE
        # For each sensor, the columns of its δ, its residual and its outlier mark.
        self._columns = [
            (i, name, PER_SENSOR + i, PER_SENSOR + m + i, PER_SENSOR + 2 * m + i)
            for i, name in enumerate(network.ids)
        ]

    def make(self, dwell: Dwell, used: Sequence[int], result: list[float]) -> Estimate:
        self._seq += 1
        position = result[_POSITION]
        measurements = [
            Measurement(name, used[i], result[delta], result[residual], result[outlier] != 0)
            for i, name, delta, residual, outlier in self._columns
            if result[delta] == result[delta]  # NaN marks a miss
        ]
        return Estimate(
            VERSION,
            self._node,
            self._seq,
            dwell.time_us,
            used[0],
            dwell.estimates,
            self._estimator,
            position,
            [result[_C0], result[_C1], result[_C2]],
            result[_MEAN],
            [result[_P0], result[_P1], result[_P2]],
            measurements,
            FLAGS_OF_MASK[int(result[FLAGS])],
            int(result[ITERATIONS]) if self._has_edm_stage else None,
            result[EIGENRATIO] if self._has_edm_stage else None,
            self._run,
            self._frame.geodetic(position) if self._frame else None,
        )
