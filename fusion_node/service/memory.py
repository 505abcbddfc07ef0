"""Have the C library give the node's large arrays back to the system when they are freed."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # see mallopt(3)
# These are above what a batch needs for a moment, so that the loop makes no system call for it.
_LARGE_BYTES, _SPARE_BYTES = 1 << 19, 1 << 20


def give_back_large_blocks() -> None:
    """Once glibc has freed a large block, it takes the next ones from a heap of the asking thread's,
    and keeps them there. Each new config is built on a new thread, and the page's threads come and
    go, so in time every heap would hold a config's worth. Fixed thresholds turn that off."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _SPARE_BYTES)
