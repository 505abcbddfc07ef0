"""The Stone Soup tracker of `examples/tracker.py`, fed with estimates and giving the node's messages."""

import runpy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from fusion_node.wire.messages import VERSION, Estimate, Track

_EXAMPLE = Path(__file__).parents[2] / "examples" / "tracker.py"
_POSITION_THEN_VELOCITY = [0, 2, 4, 1, 3, 5]


def is_available() -> bool:
    """It needs the `stonesoup` extra, and a checkout."""
    return _EXAMPLE.is_file() and find_spec("stonesoup") is not None


def tracks_of(
    dwells: Sequence[Sequence[Estimate]], is_patient: bool = False
) -> Iterator[list[Track]]:
    """Each dwell's messages. The example expects several dwells a second on each target; a patient
    one suits a beam that turns in four."""
    from fusion_node.stonesoup import detection_of

    def steps() -> Iterator[tuple[datetime, set[object]]]:
        for estimates in filter(None, dwells):
            stamp = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=estimates[0].time_us)
            yield stamp, {detection_of(estimate, stamp) for estimate in estimates}

    tracker, numbers = (
        runpy.run_path(str(_EXAMPLE))["make_tracker"](steps()),
        defaultdict[str, int](count(1).__next__),
    )
    if is_patient:
        tracker.initiator.min_points = 3
        tracker.initiator.deleter.time_since_update = timedelta(seconds=9)
        tracker.deleter.time_since_update = timedelta(seconds=13)
    states, live = iter(tracker), dict[str, Track]()
    for estimates in dwells:
        messages = []
        if estimates:
            tracks = {track.id: track for track in next(states)[1]}
            messages = [replace(live.pop(key), ended=True) for key in live.keys() - tracks.keys()]
            for key, track in tracks.items():
                if getattr(track.state, "hypothesis", None):
                    live[key] = _message_of(track, numbers[key])
                    messages.append(live[key])
        yield messages


def _message_of(track: Any, number: int) -> Track:
    time_us = track.state.hypothesis.measurement.metadata["estimate"].time_us
    state = np.ravel(track.state_vector)[_POSITION_THEN_VELOCITY].tolist()
    spread = np.array(track.covar)[np.ix_(*[_POSITION_THEN_VELOCITY] * 2)]
    spreads = spread[:3, :3].tolist(), spread.tolist()
    return Track(VERSION, "rival", 0, 0, time_us, number, False, state[:3], state[3:], *spreads)
