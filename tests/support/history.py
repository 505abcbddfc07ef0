"""Made-up tracks of the drone example, and a history that holds them."""

import time

import msgspec
import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import load_network
from fusion_node.config.schema import EXAMPLES
from fusion_node.history.writer import HistoryWriter
from fusion_node.wire.messages import Track
from tests.support.far_flight import far_track

START_S = 1_800_000_000  # 2027-01-15 at 08:00 UTC


def tracks_of(seconds, start_s=START_S, name=None):
    """Three tracks at 10 Hz, of which the last is in the fence."""
    frame, rng = load_network(EXAMPLES / "drone" / "node.toml").frame, np.random.default_rng(0)
    model = replace(msgspec.convert(far_track(), Track), node="drone", emitter=name)
    tracks = []
    for seq in range(30 * seconds):
        step, k = divmod(seq, 3)
        place_m = rng.normal((step / 10, 500 - 200 * k, 80), 0.1).tolist()
        fields = {
            "position_m": place_m,
            "geodetic": frame.geodetic(place_m),
            "zones": ["fence"] * (k == 2),
        }
        time_us = round(1e6 * start_s) + 100_000 * step
        tracks.append(replace(model, seq=seq, track=k + 1, time_us=time_us, **fields))
    return tracks


def write(folder, tracks, events=(), keep_days=30, clock=time.time):
    history = HistoryWriter(folder, "drone", keep_days, clock)
    history.add_tracks(tracks, list(map(msgspec.msgpack.encode, tracks)))
    for event in events:
        history.add_event(event, msgspec.msgpack.encode(event))
    history.close()
    assert history.written == len(tracks) + len(events), history.failure
    return history
