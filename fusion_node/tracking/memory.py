"""What the tracker's arrays hold that is worth keeping, and the same put back for other sensors."""

from typing import Any

import numpy as np

from fusion_node.model.clutter import LINKS
from fusion_node.model.records import MOST_LINKS
from fusion_node.numerics.arrays import Records, Saved, copy_fields

_LEARNT = "flashes", "height_scatter", "height_steps", "scans", "started"
_OF_SENSORS = ["slot", "longest", "split_probability", "hearing", "detection_probability"]


def saved_arrays(memory: Records, tracks: Records, sensors: Records) -> Saved:
    clutter = memory["clutter"][0]
    rows, places = np.unique(sensors["slot"] % LINKS), np.flatnonzero(clutter["cells"]["count"] > 0)
    return {
        "learnt": {name: memory[name].item() for name in _LEARNT},
        # Through bytes, which is many times quicker than field by field.
        "tracks": tracks[: memory["count"].item()].view(np.uint8).copy().view(tracks.dtype),
        "sensors": sensors.copy(),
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
    saved: Saved, kept: dict[int, int], memory: Records, tracks: Records, sensors: Records
) -> None:
    """`kept` gives the present index of each sensor that has not changed."""
    for name in _LEARNT:
        memory[name] = saved["learnt"][name]
    _restore_sensors(saved, kept, memory, sensors)
    # If there is less room now, the confirmed come first.
    old = saved["tracks"]
    old = old[np.sort(np.argsort(old["number"] == 0, kind="stable")[: len(tracks)])]
    memory["count"], own = len(old), tracks[: len(old)]
    copy_fields(own, old)
    own["hearing"] = 0.0
    for then, now in kept.items():
        own["hearing"][:, now % MOST_LINKS] = old["hearing"][:, then % MOST_LINKS]
    for name in ("radar", "other_radar"):  # counted from 1
        own[name] = [kept.get(radar - 1, -1) + 1 for radar in old[name].tolist()]


def _restore_sensors(saved: Saved, kept: dict[int, int], memory: Records, sensors: Records) -> None:
    old, clutter, learns = saved["sensors"], memory["clutter"][0], memory["learns"].item()
    then, now = list(kept), list(kept.values())
    for name in _OF_SENSORS if learns else _OF_SENSORS[:1]:
        sensors[name][now] = old[name][then]
    # A slot that was never used keys cells of its own, and the changed sensor's old ones wear away.
    slot, taken = int(old["slot"].max()) + 1, set((old["slot"][then] % LINKS).tolist())
    for i in sorted(set(range(len(sensors))) - set(now)):
        while slot % LINKS in taken and len(taken) < LINKS:
            slot += 1
        sensors["slot"][i], slot = slot, slot + 1
        taken.add(sensors["slot"][i] % LINKS)
    if learns:
        own: Any = saved["clutter"]
        clutter["weight"], clutter["weighed_at"] = own["weights"]
        is_kept = np.isin(own["rows"], old["slot"][then] % LINKS)
        for name in ("scans", "pointings"):
            clutter[name][own["rows"][is_kept]] = own[name][is_kept]
        for name in ("count", "key"):
            clutter["cells"][name][own["places"]] = own["cells"][name]
