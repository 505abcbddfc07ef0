"""Talk to a node: subscribe to its estimates or tracks, or send it a sensor's reports. Loads no numba."""

from fusion_node.client.reporter import Reporter
from fusion_node.client.stream import DwellEstimates
from fusion_node.client.subscriber import (
    AsyncSubscriber,
    AsyncTrackSubscriber,
    Subscriber,
    TrackSubscriber,
)
from fusion_node.wire.keys import Keys
from fusion_node.wire.messages import Estimate, Geodetic, MeasuredAngle, Measurement, Track

__all__ = [
    "AsyncSubscriber",
    "AsyncTrackSubscriber",
    "DwellEstimates",
    "Estimate",
    "Geodetic",
    "Keys",
    "MeasuredAngle",
    "Measurement",
    "Reporter",
    "Subscriber",
    "Track",
    "TrackSubscriber",
]
