"""Which searches a network needs."""

from fusion_node.config.network import NO_TRANSMITTER
from fusion_node.fusion.searches.dwells import DwellSearch
from fusion_node.fusion.searches.emissions import ArrivalSearch
from fusion_node.fusion.searches.frames import FrameSearch
from fusion_node.fusion.searches.search import Context, Search


def searches_for(context: Context) -> dict[int, Search]:
    """By the `transmitter` of the dwells that each takes."""
    network = context.links.network
    searches: dict[int, Search] = {
        radar.sensors[0]: DwellSearch(context, radar) for radar in network.radars
    }
    if network.is_tdoa:
        searches[NO_TRANSMITTER] = ArrivalSearch(context)
    elif not network.is_one_radar:
        searches[NO_TRANSMITTER] = FrameSearch(context)
    return searches
