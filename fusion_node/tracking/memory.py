"""What the tracker's arrays hold that is worth keeping, and the same put back for other sensors."""

import math
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from fusion_node.model.clutter import LINKS
from fusion_node.model.records import MOST_LINKS, NAMELESS
from fusion_node.numerics.arrays import Records, Saved
from fusion_node.numerics.records import are_finite, copy_fields
from fusion_node.tracking.clock import Clock
from fusion_node.tracking.records import LIFE

_LEARNT = "flashes", "height_scatter", "height_steps", "scans", "started"
_OF_SENSORS = ["slot", "longest", "split_probability", "hearing", "detection_probability"]
# The saved clutter map may outweigh one scan by this many times the scans of one memory.
_MOST_INERTIA = 10.0


def saved_arrays(memory: Records, tracks: Records, sensors: Records) -> Saved:
    clutter = memory["clutter"][0]
    rows, places = np.unique(sensors["slot"] % LINKS), np.flatnonzero(clutter["cells"]["count"] > 0)
    # Through bytes, which is many times quicker than field by field.
    live = tracks[: memory["count"].item()].view(np.uint8).copy().view(tracks.dtype)
    is_finite = are_finite(live)
    return {
        "learnt": {name: memory[name].item() for name in _LEARNT},
        "tracks": live if is_finite.all() else live[is_finite],
        "sensors": repack_fields(sensors[_OF_SENSORS]),
        "clutter": {
            "weights": clutter[["weight", "weighed_at"]].item(),
            "rows": rows,
            "scans": clutter["scans"][rows],
            "pointings": clutter["pointings"][rows],
            "places": places,
            "cells": clutter["cells"][places],
        },
    }


def restore_arrays(
    saved: Saved,
    kept: dict[int, int],
    memory: Records,
    tracks: Records,
    sensors: Records,
    clock: Clock,
) -> None:
    """`kept` gives the present index of each sensor that has not changed. Whatever was saved and is
    not finite starts afresh."""
    for name in _LEARNT:
        if math.isfinite(value := saved["learnt"][name]):
            memory[name] = value
    _restore_sensors(saved, kept, memory, sensors)
    if memory["learns"].item() and clock.is_set:
        _restore_clutter(saved, list(kept), memory["clutter"][0], clock)
    # If there is less room now, the confirmed come first.
    old = saved["tracks"][are_finite(saved["tracks"])]
    old = old[np.sort(np.argsort(old["number"] == 0, kind="stable")[: len(tracks)])]
    memory["count"], own = len(old), tracks[: len(old)]
    copy_fields(own, old)
    own["hearing"] = 0.0
    for then, now in kept.items():
        own["hearing"][:, now % MOST_LINKS] = old["hearing"][:, then % MOST_LINKS]
    for name in ("radar", "other_radar"):  # counted from 1
        own[name] = [kept.get(radar - 1, -1) + 1 for radar in old[name].tolist()]
    _renew_coasts(own, memory["coast"].item())


def _renew_coasts(tracks: Records, coast_s: float) -> None:
    """The config's `coast_s` may have changed since they were given theirs."""
    is_named, is_confirmed = tracks["emitter"] > NAMELESS, tracks["number"] > 0
    least_s = coast_s * np.where(is_confirmed, 1.0, LIFE.tentative_coasts)
    most_s = np.where(is_named, LIFE.named_coasts * coast_s, least_s)
    tracks["coast"] = np.clip(tracks["coast"], least_s, most_s)


def _restore_sensors(saved: Saved, kept: dict[int, int], memory: Records, sensors: Records) -> None:
    old, learns = saved["sensors"], memory["learns"].item()
    then, now = list(kept), list(kept.values())
    for name in _OF_SENSORS if learns else _OF_SENSORS[:1]:
        learnt = old[name][then]
        sensors[name][now] = np.where(np.isfinite(learnt), learnt, sensors[name][now])
    # A slot that was never used keys cells of its own, and the changed sensor's old ones wear away.
    slot, taken = int(old["slot"].max()) + 1, set((old["slot"][then] % LINKS).tolist())
    for i in sorted(set(range(len(sensors))) - set(now)):
        while slot % LINKS in taken and len(taken) < LINKS:
            slot += 1
        sensors["slot"][i], slot = slot, slot + 1
        taken.add(sensors["slot"][i] % LINKS)


def _restore_clutter(saved: Saved, sensors: list[int], clutter: Records, clock: Clock) -> None:
    """`sensors` are those that are kept, by their indices in what was saved."""
    own: Any = saved["clutter"]
    weight, scans = own["weights"][0], own["scans"]
    if not (math.isfinite(weight + scans.sum()) and are_finite(own["cells"]).all()):
        return
    scans_in_memory = 1e6 * clutter["memory"] / max(clock.step_us, 1.0)
    clutter["weight"] = max(weight, scans.max() / (_MOST_INERTIA * max(scans_in_memory, 1.0)))
    clutter["weighed_at"] = 1e-6 * (clock.now_us - clock.zero_us)
    is_kept = np.isin(own["rows"], saved["sensors"]["slot"][sensors] % LINKS)
    for name in ("scans", "pointings"):
        clutter[name][own["rows"][is_kept]] = own[name][is_kept]
    for name in ("count", "key"):
        clutter["cells"][name][own["places"]] = own["cells"][name]
