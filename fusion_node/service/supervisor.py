"""What the node hears from and tells whoever runs it: signals, and systemd's notifications."""

import contextlib
import os
import signal
import socket
from types import FrameType


class Signals:
    """Turns SIGINT, SIGTERM and SIGHUP into flags, and into a readable `wakeup` that ends a poll."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self.stop, self.reload = False, 0
        self.wakeup, self._sender = (cleanup.enter_context(end) for end in socket.socketpair())
        self._sender.setblocking(False)
        previous = signal.set_wakeup_fd(self._sender.fileno(), warn_on_full_buffer=False)
        cleanup.callback(signal.set_wakeup_fd, previous)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, self._note)
        # The command has blocked it since the launch. One that came meanwhile arrives now.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGHUP:
            self.reload += 1
        else:
            self.stop = True


def notify(state: str) -> None:
    """Send systemd a state such as READY=1, if it listens (see sd_notify(3))."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
