"""Turn the solver's solutions into numbered estimates."""

from collections.abc import Sequence

from fusion_node.config.network import Network
from fusion_node.fusion.dwell import Dwell
from fusion_node.solver.engine import Solution
from fusion_node.solver.options import FLAGS_OF_MASK
from fusion_node.wire.messages import VERSION, Estimate, Measurement

NO_DETECTION = -1


class EstimateMaker:
    def __init__(self, network: Network, run: int) -> None:
        self._node, self._run, self._seq = network.config.node.id, run, -1
        self._ids, self._frame = network.ids, network.frame
        self._estimator = network.config.solver.estimator

    def make(self, dwell: Dwell, used: Sequence[int], solution: Solution) -> Estimate:
        """`used` says, for each sensor, which of its delays the solution took."""
        self._seq += 1
        ids, echoes = self._ids, solution.echoes
        return Estimate(
            VERSION,
            self._node,
            self._seq,
            dwell.time_us,
            used[0] if echoes[0][0] == 0 else NO_DETECTION,
            dwell.estimates,
            self._estimator,
            solution.position_m,
            solution.covariance_m2,
            solution.posterior_mean_m,
            solution.posterior_covariance_m2,
            [
                Measurement(ids[i], used[i], delta, residual, outlier, path, sigma)
                for i, delta, residual, outlier, path, sigma in echoes
            ],
            FLAGS_OF_MASK[solution.flags],
            solution.iterations,
            solution.eigenratio,
            self._run,
            self._frame.geodetic(solution.position_m) if self._frame else None,
        )
