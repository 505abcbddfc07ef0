"""Talk to a node: subscribe to its estimates or tracks, or send it a sensor's reports. Loads no numba."""

from fusion_node.client.reporter import Reporter
from fusion_node.client.stream import DwellEstimates
from fusion_node.client.subscriber import (
    AsyncEventSubscriber,
    AsyncSubscriber,
    AsyncTrackSubscriber,
    EventSubscriber,
    Subscriber,
    TrackSubscriber,
)
from fusion_node.wire.keys import Keys
from fusion_node.wire.messages import Estimate, Event, Geodetic, MeasuredAngle, Measurement, Track

__all__ = [
    "AsyncEventSubscriber",
    "AsyncSubscriber",
    "AsyncTrackSubscriber",
    "DwellEstimates",
    "Estimate",
    "Event",
    "EventSubscriber",
    "Geodetic",
    "Keys",
    "MeasuredAngle",
    "Measurement",
    "Reporter",
    "Subscriber",
    "Track",
    "TrackSubscriber",
]
