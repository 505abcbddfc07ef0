"""Each kind of network has a join and a pipeline of its own. The rest of the node is shared."""

from typing import TYPE_CHECKING

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.joins.dwells import Join
from fusion_node.fusion.joins.emissions import EmissionJoin
from fusion_node.fusion.joins.frames import FrameJoin
from fusion_node.fusion.sensors import SensorLog

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Stage


def join_for(
    network: Network, sensors: list[SensorLog], counters: Counters
) -> Join | EmissionJoin | FrameJoin:
    if network.is_radar:
        return Join(network.config, sensors, counters)
    return (FrameJoin if network.is_passive else EmissionJoin)(network, sensors, counters)


def pipeline_for(network: Network, counters: Counters, run: int = 0) -> "Stage":
    """This loads the solver, which a join does not."""
    from fusion_node.fusion.locators.dwells import Pipeline
    from fusion_node.fusion.locators.emissions import EmissionPipeline
    from fusion_node.fusion.locators.frames import FramePipeline

    kinds = {"active": Pipeline, "tdoa": EmissionPipeline, "passive": FramePipeline}
    return kinds[network.config.node.kind](network, counters, run)  # type: ignore[abstract]
