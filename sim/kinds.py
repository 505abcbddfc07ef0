"""Each kind of network has traffic of its own."""

from fusion_node.config.network import Network
from sim.clocks import ClockedSignals
from sim.pairs import PairTraffic
from sim.scenario import Scenario
from sim.signals import Signals
from sim.sky_traffic import SkyTraffic
from sim.traffic import Radars, Source


def traffic_for(
    scenario: Scenario, network: Network, snr_db: float, seed: int = 0, start_us: int = 0
) -> Source:
    kind: type[Source] = (
        Signals if network.is_tdoa else PairTraffic if is_framed(network) else Radars
    )
    if network.has_free_clocks or network.beacons_m or scenario.beacons:
        kind = ClockedSignals
    return (SkyTraffic if scenario.sky else kind)(scenario, network, snr_db, seed, start_us)


def is_framed(network: Network) -> bool:
    """Whether every link reports on a schedule of its own, with no beam to follow."""
    return len(network.loose) == len(network.ids) and not any(network.beams)


def dwells_a_step(network: Network) -> int:
    return 1 if is_framed(network) else max(len(network.beams), 1)
