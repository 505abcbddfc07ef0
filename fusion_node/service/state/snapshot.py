"""All that a node has learnt, as plain values and arrays; and the same put into another node."""

import hashlib
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from fusion_node.config.network import Network
from fusion_node.fusion.intake import Intake
from fusion_node.numerics.arrays import Saved
from fusion_node.wire.messages import Track

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Pipeline


def _world_of(network: Network) -> list[Any]:
    """What positions and paths mean."""
    origin = list(astuple(network.frame.origin)) if network.frame else None
    return [network.config.node.kind, network.speed_mps, origin]


def _identities(network: Network) -> list[str]:
    """A sensor is the same while all that shapes its paths is."""
    sources = [
        source_m if legs == 2 else None
        for source_m, legs in zip(network.sources_m, network.legs_of, strict=True)
    ]
    offsets_m = network.path_offsets_m(network.positions_m)
    is_shared = [clock == network.shared_clock for clock in network.clock_of]
    facts = zip(
        network.ids,
        network.positions_m,
        sources,
        offsets_m,
        network.sigmas_s,
        is_shared,
        strict=True,
    )
    return [hashlib.blake2b(repr(own).encode(), digest_size=12).hexdigest() for own in facts]


def snapshot(intake: Intake, pipeline: "Pipeline") -> Saved:
    """A copy, which another thread may write at leisure."""
    clocks = intake.join.synchroniser
    return {
        "world": _world_of(intake.network),
        "sensors": _identities(intake.network),
        "biases": pipeline.calibration.saved(),
        "tracker": pipeline.tracker.saved() if pipeline.tracker else None,
        "clocks": clocks.keeper.saved() if clocks and clocks.keeper else None,
    }


def numbers_of_tracks(saved: Saved) -> set[int]:
    """Those of a snapshot's confirmed tracks."""
    return set(saved["tracker"]["tracks"]["number"].tolist()) - {0} if saved["tracker"] else set()


def remove_tracks(saved: Saved, numbers: set[int]) -> None:
    """Take these out of a snapshot without a trace, since their ends have been published."""
    tracker = saved["tracker"]
    latest = msgspec.msgpack.decode(tracker["latest"], type=list[Track])
    tracker["latest"] = msgspec.msgpack.encode([t for t in latest if t.track not in numbers])
    tracker["tracks"] = tracker["tracks"][~np.isin(tracker["tracks"]["number"], list(numbers))]


def restore(saved: Saved, intake: Intake, pipeline: "Pipeline", is_restart: bool) -> list[str]:
    """Into stages that are new. Returns the sensors of which nothing was kept."""
    network, clocks = intake.network, intake.join.synchroniser
    is_same_world = saved["world"] == _world_of(network)
    now = {identity: i for i, identity in enumerate(_identities(network)) if is_same_world}
    kept = {
        then: now[identity] for then, identity in enumerate(saved["sensors"]) if identity in now
    }
    pipeline.restore(saved["biases"], saved["tracker"], kept, is_same_world)
    if saved["clocks"] and clocks and clocks.keeper:
        clocks.keeper.restore(saved["clocks"], kept, is_restart)
    return [network.ids[i] for i in sorted(set(range(len(network.ids))) - set(kept.values()))]
