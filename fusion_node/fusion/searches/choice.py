"""Which searches a network needs."""

from fusion_node.config.network import LOOKS, NO_TRANSMITTER
from fusion_node.fusion.searches.dwells import DwellSearch
from fusion_node.fusion.searches.emissions import ArrivalSearch
from fusion_node.fusion.searches.frames import FrameSearch
from fusion_node.fusion.searches.looks import LookSearch
from fusion_node.fusion.searches.search import Context, Search


def searches_for(context: Context) -> dict[int, Search]:
    """By the `transmitter` of the dwells that each takes."""
    network = context.links.network
    searches: dict[int, Search] = {
        radar.sensors[0]: DwellSearch(context, radar) for radar in network.radars
    }
    if network.listeners:
        searches[NO_TRANSMITTER] = ArrivalSearch(context)
    # A table's row can hold echoes of several radars, and is then a frame too.
    if network.loose or len(network.radars) > 1:
        searches[network.frames_key] = FrameSearch(context)
    if network.plot_radars or network.frames_key in searches:
        searches[LOOKS] = LookSearch(context)
    return searches
