"""Each kind of network has traffic of its own."""

from fusion_node.config.network import Network
from sim.clocks import ClockedSignals
from sim.details import has_details
from sim.groups import Groups
from sim.mixed import Mixed, Stations
from sim.pairs import PairTraffic
from sim.scenario import Scenario
from sim.schedule import dwells_a_step, is_framed, stepping_sensors
from sim.signals import Signals
from sim.sky_traffic import SkyTraffic
from sim.traffic import Radars, Source

__all__ = ["dwells_a_step", "traffic_for"]


def traffic_for(
    scenario: Scenario, network: Network, snr_db: float, seed: int = 0, start_us: int = 0
) -> Source:
    run = scenario, network, snr_db, seed, start_us
    if network.kind.name == "mixed":
        return Groups(traffic_for, *run)
    if not stepping_sensors(network):
        return Stations(*run)
    kind: type[Source] = (
        Signals if network.is_tdoa else PairTraffic if is_framed(network) else Radars
    )
    if network.has_free_clocks or network.beacons_m or scenario.beacons:
        kind = ClockedSignals
    usual = (SkyTraffic if scenario.sky else kind)(*run)
    return Mixed(usual, *run) if has_details(scenario, network) else usual
