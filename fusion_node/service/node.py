"""Put a node together, run it, and take it down."""

import contextlib
import gc
import os
import time
from functools import partial
from typing import Any

import zmq

from fusion_node.config.network import Network
from fusion_node.config.recorded import recorded_text
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.history.writer import HistoryWriter
from fusion_node.logs import get_logger, log_sink
from fusion_node.service import sockets, supervisor
from fusion_node.service.lifecycle import Lifecycle, first_stages
from fusion_node.service.loop import Loop
from fusion_node.service.memory import give_back_large_blocks
from fusion_node.service.security import SENSORS, SUBSCRIBERS, Gatekeeper, NodeKeys
from fusion_node.service.stages import build_stages, in_background
from fusion_node.service.state.store import Store
from fusion_node.service.status import Health
from fusion_node.service.web.server import Routes, WebServer
from fusion_node.wire.recorder import Recorder

# A batch makes thousands of short-lived lists and no cycles, so collecting more often finds nothing.
_GC_OBJECTS = 50_000


def run_node(network: Network) -> None:
    """Serve until SIGINT or SIGTERM."""
    give_back_large_blocks()
    log, counters, run = get_logger(), new_counters(), time.time_ns() // 1000
    build = partial(build_stages, counters=counters, run=run, log=log)
    with contextlib.ExitStack() as cleanup:
        signals = supervisor.Signals(cleanup)
        store = Store(network, cleanup) if network.config.state else None
        health = Health(Intake(network, counters), counters, run, log, time.monotonic())
        routes = Routes(network, health) if network.config.http else None
        loop = _open(network, health, routes, counters, signals, cleanup, log)
        loading = in_background(partial(first_stages, network, build, store, log))
        while not (loading.done() or signals.stop):
            loop.idle(0.01)
        if not (is_building := not loading.done()):
            lifecycle = Lifecycle(
                loading.result(), build, store, health, routes, signals, log, time.monotonic()
            )
            del loading  # so that these stages can be freed once a new config has replaced them
            gc.freeze()  # numba's many objects would make each full collection a long pause
            gc.set_threshold(_GC_OBJECTS)
            supervisor.notify("READY=1")
            log.info("ready")
            loop.run(lifecycle)
            is_building = lifecycle.is_building
    totals = ("reports_received", "reports_rejected", "dwells_dropped", "estimates_published")
    log.info("stopped", **{name: counters[name] for name in totals})
    if is_building:
        log_sink().flush()
        os._exit(0)  # a compilation can be neither interrupted nor safely left to interpreter exit


def _open(
    network: Network,
    health: Health,
    routes: Routes | None,
    counters: Counters,
    signals: supervisor.Signals,
    cleanup: contextlib.ExitStack,
    log: Any,
) -> Loop:
    config = network.config
    node_keys = NodeKeys(network) if config.security else None
    context: sockets.Context = zmq.Context()
    cleanup.callback(context.destroy)
    reports, estimates = sockets.input_socket(context), sockets.output_socket(context)
    gatekeeper = Gatekeeper(context, node_keys) if node_keys else None
    if node_keys:
        node_keys.protect(reports, SENSORS)
        node_keys.protect(estimates, SUBSCRIBERS)
    addresses = {
        "input": sockets.bind(reports, config.input.bind, f"{network.path}: input.bind", cleanup),
        "output": sockets.bind(
            estimates, config.output.bind, f"{network.path}: output.bind", cleanup
        ),
    }
    if config.http and routes:
        try:
            addresses["http"] = WebServer(config.http, routes).url
        except OSError as error:
            raise sockets.bind_error(
                config.http.bind, f"{network.path}: http.bind", error
            ) from None
    log.info("listening", node=config.node.id, **addresses)
    _warn_of_exposure(addresses, node_keys, log)
    if config.zones and not config.tracking:
        log.warning("zones act on tracks, and there are none", mend="add a [tracking] table")

    recorder = None
    if settings := config.recording:
        folder = network.path.parent / settings.directory
        recorder = Recorder(
            folder,
            config.node.id,
            settings.max_file_bytes,
            settings.keep_files,
            run=health.status["run"],
            pause_s=config.input.replay_pause_s,
            config=recorded_text(network),
        )
        cleanup.callback(recorder.close)
    if kept := config.history:
        health.history = HistoryWriter(
            network.path.parent / kept.directory, config.node.id, kept.keep_days
        )
        cleanup.callback(health.history.close)
    return Loop(reports, estimates, health, counters, signals, gatekeeper, recorder)


def _warn_of_exposure(addresses: dict[str, str], node_keys: NodeKeys | None, log: Any) -> None:
    for name, address in addresses.items():
        if not sockets.is_local(address) and (name == "http" or node_keys is None):
            mend = (
                "put a proxy or firewall before it" if name == "http" else "add a [security] table"
            )
            log.warning("open to the network without keys", socket=name, address=address, mend=mend)
    if node_keys and node_keys.secret_file.stat().st_mode & 0o007:
        log.warning(
            "others can read the secret key", file=str(node_keys.secret_file), mend="chmod 600"
        )
