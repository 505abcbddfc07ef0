"""What the node hears from and tells whoever runs it: stop signals, and systemd's notifications."""

import contextlib
import os
import signal
import socket
from types import FrameType


class StopSignals:
    """Turns SIGINT and SIGTERM into a flag, and into a readable `wakeup` that ends a poll."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self.received = False
        self.wakeup, self._sender = (cleanup.enter_context(end) for end in socket.socketpair())
        self._sender.setblocking(False)
        previous = signal.set_wakeup_fd(self._sender.fileno(), warn_on_full_buffer=False)
        cleanup.callback(signal.set_wakeup_fd, previous)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)

    def _note(self, _number: int, _frame: FrameType | None) -> None:
        self.received = True


def notify(state: str) -> None:
    """Send systemd a state such as READY=1, if it listens (see sd_notify(3))."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
