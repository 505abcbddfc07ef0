"""Each kind of network has traffic of its own."""

from fusion_node.config.network import Network
from sim.pairs import PairTraffic
from sim.scenario import Scenario
from sim.signals import Signals
from sim.traffic import Source, Traffic


def traffic_for(
    scenario: Scenario, network: Network, snr_db: float, seed: int = 0, start_us: int = 0
) -> Source:
    kind = Traffic if network.is_radar else Signals if network.is_tdoa else PairTraffic
    return kind(scenario, network, snr_db, seed, start_us)
