"""What the tracker's records hold that is worth keeping, and the same put back for other sensors."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusion_node.model.clutter import LINKS, ClutterMap
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import MOST_LINKS, SensorModel
from fusion_node.numerics.arrays import Saved
from fusion_node.numerics.records import Records, are_finite
from fusion_node.tracking.clock import Clock
from fusion_node.tracking.records import LIFE, Memory, TrackState
from fusion_node.tracking.speeds import SETTLED_LOG_ODDS

# What is saved of each record: each field's name in the saved state, which never changes, and its name
# today. A field that is not listed here starts afresh.
_OF_MEMORY = {
    "flashes": "transient_rate",
    **{name: name for name in ("height_scatter", "height_steps", "scans", "started")},
}
_OF_SENSORS = {
    "longest": "longest_path",
    "hearing": "detection_offsets",
    **{name: name for name in ("slot", "split_probability", "detection_probability")},
}
_OF_TRACKS = {
    "spread": "position_sigma",
    "speed_spread": "velocity_sigma",
    "located": "updated_at",
    "visible": "visibility",
    "searched": "searched_share",
    "astray": "divergence",
    "judged": "probabilities_at",
    "born": "born_at",
    "unchecked": "unchecked_fixes",
    "bend": "curvature",
    "gap": "gap_to_fix",
    "hearing": "detection_offsets",
    "probabilities": "modes.probabilities",
    "modes": "modes.states",
    **{
        name: name
        for name in ("time", "serial", "number", "position", "velocity", "emitter", "coast")
    },
    **{
        name: name
        for name in ("existence", "novelty", "faintness", "is_over", "hits", "speed_odds")
    },
    **{name: name for name in ("stated_height", "stated_at", "bias_sigma")},
    **{name: name for name in ("deafness", "least_existence", "is_established")},
    **{name: name for name in ("image_probability", "gap_to_image")},
    "score": "window.score",
}
# The saved clutter map may outweigh one scan by this many times the scans of one memory.
_MOST_INERTIA = 10.0


def _column(records: NDArray[np.void], name: str) -> NDArray[Any]:
    """A view of one field of them all. Dots lead into a record within a record."""
    column: NDArray[Any] = np.asarray(records)
    for part in name.split("."):
        column = column[part]
    return column


def _as_saved(records: NDArray[np.void], names: dict[str, str]) -> NDArray[np.void]:
    columns = {saved: _column(records, own) for saved, own in names.items()}
    copy = np.empty(len(records), [(name, c.dtype, c.shape[1:]) for name, c in columns.items()])
    for name, column in columns.items():
        copy[name] = column
    return copy


def saved_arrays(
    memory: Memory, tracks: Records[TrackState], sensors: Records[SensorModel]
) -> Saved:
    """A copy, which holds nothing that is not finite."""
    clutter, live = memory.clutter, _as_saved(tracks[: memory.count], _OF_TRACKS)
    rows, places = np.unique(sensors["slot"] % LINKS), np.flatnonzero(clutter.cells["count"] > 0)
    is_finite = are_finite(live)
    return {
        "learnt": {saved: getattr(memory, own).item() for saved, own in _OF_MEMORY.items()},
        "tracks": live if is_finite.all() else live[is_finite],
        "sensors": _as_saved(sensors, _OF_SENSORS),
        "clutter": {
            "weights": (float(clutter.weight), float(clutter.weighed_at)),
            "rows": rows,
            "scans": clutter.scans[rows],
            "pointings": clutter.pointings[rows],
            "places": places,
            "cells": np.asarray(clutter.cells)[places],
        },
    }


def restore_arrays(
    saved: Saved,
    kept: dict[int, int],
    memory: Memory,
    tracks: Records[TrackState],
    sensors: Records[SensorModel],
    clock: Clock,
) -> None:
    """`kept` gives the present index of each sensor that has not changed. Whatever was saved and is
    not finite starts afresh."""
    for name, own in _OF_MEMORY.items():
        if math.isfinite(value := saved["learnt"][name]):
            setattr(memory, own, value)
    _restore_sensors(saved["sensors"], kept, sensors, memory.learns)
    if memory.learns and clock.is_set:
        slots = saved["sensors"]["slot"][list(kept)]
        _restore_clutter(saved["clutter"], slots, memory.clutter, clock)
    # If there is less room now, the confirmed come first.
    old = saved["tracks"][are_finite(saved["tracks"])]
    old = old[np.sort(np.argsort(old["number"] == 0, kind="stable")[: len(tracks)])]
    memory.count = len(old)
    _restore_tracks(old, kept, tracks[: len(old)])
    _renew_coasts(tracks[: len(old)], memory.coast)


def _restore_tracks(
    old: NDArray[np.void], kept: dict[int, int], tracks: Records[TrackState]
) -> None:
    for name, own in _OF_TRACKS.items():
        if name not in (old.dtype.names or ()):
            continue  # an older state lacks it
        column = _column(tracks, own)
        if own.startswith("modes."):  # and it has no stopped mode
            column = column[:, : old[name].shape[1]]
        for part in column.dtype.names or ():
            column[part] = old[name][part]
        if not column.dtype.names:
            column[...] = old[name]
    tracks["level_sigma"], tracks["held_curvature"] = tracks["position_sigma"], tracks["curvature"]
    is_confirmed = tracks["number"] > 0
    tracks["is_established"] |= is_confirmed
    if "least_existence" not in (old.dtype.names or ()):
        tracks["least_existence"] = np.where(is_confirmed, LIFE.lost, LIFE.least_birth)
        tracks["speed_odds"] = SETTLED_LOG_ODDS * old["has_travelled"]
    for name in ("detection_offsets", "deafness"):
        by_old_index, tracks[name] = tracks[name].copy(), 0.0
        for then, now in kept.items():
            tracks[name][:, now % MOST_LINKS] = by_old_index[:, then % MOST_LINKS]


def _renew_coasts(tracks: Records[TrackState], coast_s: float) -> None:
    """The config's `coast_s` may have changed since they were given theirs."""
    is_named, is_confirmed = tracks["emitter"] > NAMELESS, tracks["number"] > 0
    least_s = coast_s * np.where(is_confirmed, 1.0, LIFE.tentative_coasts)
    most_s = np.where(is_named, LIFE.named_coasts * coast_s, least_s)
    tracks["coast"] = np.clip(tracks["coast"], least_s, most_s)


def _restore_sensors(
    old: NDArray[np.void], kept: dict[int, int], sensors: Records[SensorModel], learns: bool
) -> None:
    then, now = list(kept), list(kept.values())
    for name, own in _OF_SENSORS.items():
        if learns or name == "slot":
            learnt = old[name][then]
            sensors[own][now] = np.where(np.isfinite(learnt), learnt, sensors[own][now])
    # A slot that was never used keys cells of its own, and the changed sensor's old ones wear away.
    slot, taken = int(old["slot"].max()) + 1, set((old["slot"][then] % LINKS).tolist())
    for i in sorted(set(range(len(sensors))) - set(now)):
        while slot % LINKS in taken and len(taken) < LINKS:
            slot += 1
        sensors[i].slot = slot
        taken.add(slot % LINKS)
        slot += 1


def _restore_clutter(
    saved: Saved, slots: NDArray[np.int64], clutter: ClutterMap, clock: Clock
) -> None:
    """`slots` are those of the sensors that are kept."""
    weight, scans = saved["weights"][0], saved["scans"]
    if not (math.isfinite(weight + scans.sum()) and are_finite(saved["cells"]).all()):
        return
    scans_in_memory = 1e6 * clutter.memory / max(clock.step_us, 1.0)
    clutter.weight = max(weight, scans.max() / (_MOST_INERTIA * max(scans_in_memory, 1.0)))
    clutter.weighed_at = 1e-6 * (clock.now_us - clock.zero_us)
    is_kept = np.isin(saved["rows"], slots % LINKS)
    rows = saved["rows"][is_kept]
    clutter.scans[rows], clutter.pointings[rows] = scans[is_kept], saved["pointings"][is_kept]
    for name in ("count", "key"):
        clutter.cells[name][saved["places"]] = saved["cells"][name]
