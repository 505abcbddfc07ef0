"""Start the project's commands as copies of one process that has loaded the kernels already.

That takes milliseconds where a new interpreter takes two seconds. Each copy is a real process, with
its own signals, streams and exit code, and the test is its parent. It needs Linux.
"""

import atexit
import contextlib
import ctypes
import functools
import gc
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import traceback
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

MAINS = {"fusion-node": "fusion_node.cli.main", "radar-sim": "sim.cli"}
_SET_CHILD_SUBREAPER = 36


@functools.cache
def _nursery():
    ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1)  # its orphans become this one's children
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        if __name__ == "__main__":  # a copy, which is loaded already
            if not os.fork():
                ours.close()
                os.closerange(0, 3)
                for _ in range(3):
                    os.open(os.devnull, os.O_RDWR)
                _serve(theirs)
                os._exit(0)
            return ours
        command = [sys.executable, "-P", __file__, str(theirs.fileno())]
        process = subprocess.Popen(command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL)
    atexit.register(process.kill)
    return ours


class Copy(subprocess.Popen):
    def _execute_child(self, arguments, _executable, _preexec, _close, _pass, folder, *rest):
        pipes = rest[4:10]  # both ends of each standard stream, as Popen passes them
        streams = [own if own != -1 else k for k, own in enumerate((pipes[0], pipes[3], pipes[5]))]
        request = [list(map(str, arguments)), str(folder or Path.cwd())]
        socket.send_fds(_nursery(), [json.dumps(request).encode()], streams)
        self.pid, self._child_created = int(_nursery().recv(32)), True
        self._close_pipe_fds(*pipes)


def _give_the_demo_copies():
    """It starts `python -P -m MODULE` twice."""
    programs = {main.partition(".")[0]: name for name, main in MAINS.items()}
    _nursery()  # now, while there is one thread
    import_module("sim.demo").subprocess = SimpleNamespace(
        PIPE=subprocess.PIPE,
        Popen=lambda words, **options: Copy([programs[words[3]], *words[4:]], **options),
    )


def _become(arguments, folder, streams):
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    # A shell's background job ignores SIGINT, and would pass that on to the command under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.stdin, sys.stdout, sys.stderr = (
        open(number, mode, buffering, closefd=False)  # noqa: SIM115
        for number, (mode, buffering) in enumerate((("r", -1), ("w", -1), ("w", 1)))
    )
    if arguments[1:2] == ["demo"]:
        _give_the_demo_copies()
    sys.argv, code = arguments, 1
    try:
        code = import_module(MAINS[Path(arguments[0]).name]).main()
    except SystemExit as leaving:
        code = leaving.code
    except BaseException:
        traceback.print_exc()
    finally:
        atexit._run_exitfuncs()
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code or 0)


def _load():
    from fusion_node.config.network import load_network
    from fusion_node.config.schema import EXAMPLES
    from fusion_node.warmup import warm_up

    for name in ("paper", "sound", "passive", "bearings"):
        warm_up(len, load_network(EXAMPLES / name / "node.toml").with_tracking())
    for package in ("fusion_node", "sim"):
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            if not any(
                word in module.name
                for word in ("__main__", "stonesoup", "study", "asterix", "error_map")
            ):
                import_module(module.name)
    gc.freeze()


def _serve(link):
    while (request := socket.recv_fds(link, 1 << 16, 3))[0]:
        told, tell = os.pipe()
        if not (middle := os.fork()):
            if pid := os.fork():
                os.write(tell, str(pid).encode())
                os._exit(0)
            for handle in (link.detach(), told, tell):
                os.close(handle)
            _become(*json.loads(request[0]), request[1])
        os.waitpid(middle, 0)
        pid = os.read(told, 32)
        for handle in (told, tell, *request[1]):
            os.close(handle)
        link.send(pid)


if __name__ == "__main__":
    _load()
    _serve(socket.socket(fileno=int(sys.argv[1])))
