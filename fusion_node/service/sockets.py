"""The node's two ZeroMQ sockets."""

import contextlib
import ipaddress
import socket
import stat
from pathlib import Path

import zmq

from fusion_node.client.connection import keep_alive
from fusion_node.errors import BindError

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

# ZeroMQ drops the connection at this size, uncounted. Below it, the node refuses and counts.
MAX_FRAME_BYTES = 1 << 20
INPUT_QUEUE = 1000  # messages for each connection
OUTPUT_QUEUE = 20_000  # messages for each subscriber
LINGER_MS = 400


def input_socket(context: Context) -> Socket:
    """It takes nothing until it subscribes, so senders can wait until the node is ready."""
    reports = context.socket(zmq.SUB)
    reports.maxmsgsize, reports.rcvhwm, reports.linger = MAX_FRAME_BYTES, INPUT_QUEUE, 0
    # A large kernel buffer would hide a backlog where the node cannot shed it.
    reports.rcvbuf = 256 * 1024
    keep_alive(reports)
    return reports


def output_socket(context: Context) -> Socket:
    estimates = context.socket(zmq.PUB)
    estimates.maxmsgsize, estimates.sndhwm, estimates.linger = 4096, OUTPUT_QUEUE, LINGER_MS
    keep_alive(estimates)
    return estimates


def bind(target: Socket, endpoint: str, setting: str, cleanup: contextlib.ExitStack) -> str:
    """Bind, and return the endpoint with any wildcard port filled in."""
    try:
        path = (
            Path(endpoint[6:])
            if endpoint.startswith("ipc://") and endpoint[6] not in "@*"
            else None
        )
        if path:
            _claim_path(path, cleanup)
        target.ipv6 = endpoint.startswith("tcp://[")
        target.bind(endpoint)
        if path and (mode := path.stat().st_mode) & stat.S_IRGRP:
            path.chmod(mode | stat.S_IWGRP)  # to connect is to write, which a umask of 027 forbids
    except (zmq.ZMQError, OSError) as error:
        raise bind_error(endpoint, setting, error) from None
    return target.getsockopt_string(zmq.LAST_ENDPOINT)


def bind_error(address: str, setting: str, error: OSError | zmq.ZMQError) -> BindError:
    cause = (error.strerror or str(error)).partition(" (addr=")[0]
    mend = "stop the program that uses it, or choose another"
    if "in use" not in cause:
        mend = "give an address of this machine that you may use"
    return BindError(f"{setting}: cannot listen on {address}: {cause}; {mend}")


def _claim_path(path: Path, cleanup: contextlib.ExitStack) -> None:
    """ZeroMQ would silently take over a live socket file, or replace a regular file."""
    import fcntl  # only where ipc:// exists

    if path.exists() and not path.is_socket():
        raise OSError(0, "that path is in use by a file that is no socket")
    lock = cleanup.enter_context(Path(f"{path}.lock").open("a"))  # noqa: SIM115
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OSError(0, "Address already in use") from None
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise OSError(0, "Address already in use")


def is_local(address: str) -> bool:
    """Whether only this machine can reach a bound endpoint or host:port."""
    if address.startswith("ipc://"):
        return True
    host = address.rpartition("//")[2].rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
