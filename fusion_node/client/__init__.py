"""Talk to a node: subscribe to its estimates, or send it a sensor's reports. Loads no numba."""

from fusion_node.client.reporter import Reporter
from fusion_node.client.stream import DwellEstimates
from fusion_node.client.subscriber import AsyncSubscriber, Subscriber
from fusion_node.wire.keys import Keys
from fusion_node.wire.messages import Estimate, Geodetic, Measurement

__all__ = [
    "AsyncSubscriber",
    "DwellEstimates",
    "Estimate",
    "Geodetic",
    "Keys",
    "Measurement",
    "Reporter",
    "Subscriber",
]
