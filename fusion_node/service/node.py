"""Put a node together, run it, and take it down."""

import contextlib
import gc
import os
import threading
import time
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

import zmq

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.logs import get_logger, log_sink
from fusion_node.service import sockets, supervisor
from fusion_node.service.health.findings import Findings
from fusion_node.service.health.status import Health
from fusion_node.service.loop import Loop
from fusion_node.service.security import SENSORS, SUBSCRIBERS, Gatekeeper, NodeKeys
from fusion_node.service.web.server import Routes, WebServer
from fusion_node.wire.recording import Recorder

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Pipeline


def run_node(network: Network) -> None:
    """Serve until SIGINT or SIGTERM."""
    log, counters, run = get_logger(), new_counters(), time.time_ns() // 1000
    with contextlib.ExitStack() as cleanup:
        signals = supervisor.StopSignals(cleanup)
        loop = _open(network, counters, run, signals, cleanup, log)
        loading = _load_in_background(network, counters, run, log)
        while not (loading.done() or signals.received):
            loop.idle(0.01)
        if loading.done():
            pipeline, findings = loading.result()
            gc.freeze()  # numba's many objects would make each full collection a long pause
            supervisor.notify("READY=1")
            log.info("ready")
            loop.run(pipeline, findings)
    totals = ("reports_received", "reports_rejected", "dwells_dropped", "estimates_published")
    log.info("stopped", **{name: counters[name] for name in totals})
    if not loading.done():
        log_sink().flush()
        os._exit(0)  # a compilation can be neither interrupted nor safely left to interpreter exit


def _open(
    network: Network,
    counters: Counters,
    run: int,
    signals: supervisor.StopSignals,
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
    intake = Intake(network, counters)
    health = Health(network, intake, counters, run, log)
    if config.http:
        routes = Routes(network, health)
        try:
            addresses["http"] = WebServer(config.http, routes).url
        except OSError as error:
            raise sockets.bind_error(
                config.http.bind, f"{network.path}: http.bind", error
            ) from None
    log.info("listening", node=config.node.id, **addresses)
    _warn_of_exposure(addresses, node_keys, log)

    recorder = None
    if settings := config.recording:
        folder = network.path.parent / settings.directory
        recorder = Recorder(folder, config.node.id, settings.max_file_bytes, settings.keep_files)
        cleanup.callback(recorder.close)
    return Loop(
        reports,
        estimates,
        intake,
        health,
        counters,
        signals,
        gatekeeper,
        recorder,
        config.input.max_lag_s,
    )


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


def _load_in_background(
    network: Network, counters: Counters, run: int, log: Any
) -> "Future[tuple[Pipeline, Findings]]":
    loading: Future[tuple[Pipeline, Findings]] = Future()

    def load() -> None:
        try:
            from fusion_node.fusion.pipeline import Pipeline
            from fusion_node.warmup import warm_up

            warm_up(log.info, network)
            pipeline = Pipeline(network, counters, run)
            loading.set_result((pipeline, Findings(network, pipeline.watch)))
        except BaseException as error:
            loading.set_exception(error)

    threading.Thread(target=load, name="load", daemon=True).start()
    return loading
