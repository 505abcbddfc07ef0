"""Turn the solver's solutions into numbered estimates."""

from fusion_node.config.network import Network
from fusion_node.model.dwell import Dwell
from fusion_node.solver.engine import Solution
from fusion_node.solver.options import FLAGS_OF_MASK
from fusion_node.wire.messages import VERSION, Estimate, Measurement

NO_DETECTION = -1


class EstimateMaker:
    def __init__(self, network: Network, run: int) -> None:
        self._node, self._run, self._seq = network.config.node.id, run, -1
        self._frame = network.frame
        self._estimator = (
            network.config.solver.estimator if network.is_radar else network.config.node.kind
        )

    def make(
        self,
        dwell: Dwell,
        time_us: int,
        detection: int,
        measurements: list[Measurement],
        solution: Solution,
    ) -> Estimate:
        self._seq += 1
        return Estimate(
            VERSION,
            self._node,
            self._seq,
            time_us,
            detection,
            dwell.estimates,
            self._estimator,
            solution.position_m,
            solution.covariance_m2,
            solution.posterior_mean_m,
            solution.posterior_covariance_m2,
            measurements,
            FLAGS_OF_MASK[solution.flags],
            solution.iterations,
            solution.eigenratio,
            self._run,
            self._frame.geodetic(solution.position_m) if self._frame else None,
        )
