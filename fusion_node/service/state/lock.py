"""Keep a state folder to one node, even if the folder is deleted and made again."""

import contextlib
import errno
import hashlib
import os
import socket
import sys
from pathlib import Path


class FolderLock:
    """It raises BlockingIOError where another node has the folder."""

    def __init__(self, folder: Path, cleanup: contextlib.ExitStack) -> None:
        self._folder = folder
        if sys.platform == "linux":
            folder.mkdir(parents=True, exist_ok=True)
            self._hold_name(cleanup.enter_context(socket.socket(socket.AF_UNIX)))
        self.handle = self._locked()
        cleanup.callback(lambda: os.close(self.handle))

    def renew(self) -> bool:
        """Make sure that the folder is there, and locked. Says whether it is a new one."""
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self.handle), self._folder.stat()):
                return False
        old, self.handle = self.handle, self._locked()
        os.close(old)
        return True

    def _locked(self) -> int:
        import fcntl  # only where there is one

        self._folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(self._folder, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(handle)
            raise
        return handle

    def _hold_name(self, holder: socket.socket) -> None:
        """A lock goes with its folder, but the name of an abstract socket lasts as long as the node.

        Containers can have different folders at one path, so the name includes the parent's inode.
        """
        folder = self._folder.resolve()
        parent = folder.parent.stat()
        identity = b"%d %d %s" % (parent.st_dev, parent.st_ino, os.fsencode(folder))
        try:
            holder.bind(f"\0fusion-node-state-{hashlib.sha256(identity).hexdigest()}")
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise BlockingIOError(errno.EAGAIN, error.strerror) from None
