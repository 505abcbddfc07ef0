"""The stages of one config. They are built on a thread of their own, since that may mean compiling."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Http
from fusion_node.diagnosis.findings import Findings
from fusion_node.errors import InputError
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.intake import Intake
from fusion_node.service.web.overlays import read_overlays

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Pipeline

Result = TypeVar("Result")


class Stages(NamedTuple):
    intake: Intake
    pipeline: "Pipeline"
    findings: Findings


def in_background(work: Callable[[], Result]) -> Future[Result]:
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="load", daemon=True).start()
    return future


def build_stages(network: Network, counters: Counters, run: int, log: Any) -> Stages:
    from fusion_node.fusion.pipeline import Pipeline
    from fusion_node.warmup import warm_up

    warm_up(log.info, network)
    pipeline = Pipeline(network, counters, run)
    pipeline.timing.witnesses.unix_offset_s = lambda: time.time() - time.monotonic()
    return Stages(Intake(network, counters), pipeline, Findings(network, pipeline))


def reread(running: Network) -> tuple[Network, list[str], list[object]]:
    """The file's network, but with the keys that need a restart as they are; those keys; its overlays."""
    stated = load_network(running.path)
    old, new = running.config, stated.config
    if new.node.kind != old.node.kind:
        raise InputError(f"{running.path}: node.kind needs a restart")
    # Where the first sensor's site is the origin, the origin stays though that sensor moves.
    origin = running.frame.origin if running.frame else None
    old_http, new_http = old.http or Http(), new.http or Http()
    changed = {
        "node.id": new.node.id != old.node.id,
        "node.origin": (stated.frame is None) != (origin is None)
        or new.node.origin not in (None, origin),
        "input.bind": new.input.bind != old.input.bind,
        "output.bind": new.output.bind != old.output.bind,
        "http.bind": (new.http is None) != (old.http is None) or new_http.bind != old_http.bind,
        "http.allowed_hosts": new_http.allowed_hosts != old_http.allowed_hosts,
        **{
            name: getattr(new, name) != getattr(old, name)
            for name in ("security", "recording", "state", "history")
        },
    }
    if changed["node.origin"]:  # the file's positions would mean other places
        raise InputError(f"{running.path}: node.origin needs a restart")
    config = replace(
        new,
        node=replace(new.node, id=old.node.id, origin=origin),
        input=replace(new.input, bind=old.input.bind),
        output=replace(new.output, bind=old.output.bind),
        http=old.http
        and replace(new_http, bind=old_http.bind, allowed_hosts=old_http.allowed_hosts),
        security=old.security,
        recording=old.recording,
        state=old.state,
        history=old.history,
    )
    network = Network(config, running.path)
    return (
        network,
        [key for key, is_changed in changed.items() if is_changed],
        read_overlays(network),
    )
