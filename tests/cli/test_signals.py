"""Every command that runs on ends at its first SIGTERM."""

import socket

import pytest

from fusion_node.config.schema import EXAMPLES
from tests.support.commands import run, started

DONGLES = EXAMPLES / "dongles" / "node.toml"


@pytest.mark.parametrize(
    "words",
    [
        "fusion-node tail tcp://PEER",
        "fusion-node asterix tcp://PEER --to PEER",
        "fusion-node cot tcp://PEER --to PEER",
        "fusion-node sbs tcp://PEER --listen 127.0.0.1:0",
        "fusion-node beast north=PEER --connect tcp://PEER --config DONGLES",
        "fusion-node blah2 a=http://PEER b=http://PEER --connect tcp://PEER",
        "radar-sim --snr 20 --connect tcp://PEER",
    ],
)
def test_the_first_sigterm_ends_it(words):
    """Its peer takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as peer:
        peer.settimeout(60)
        address = f"127.0.0.1:{peer.getsockname()[1]}"
        arguments = [
            DONGLES if word == "DONGLES" else word.replace("PEER", address)
            for word in words.split()
        ]
        with started(*arguments) as process, peer.accept()[0]:
            process.terminate()
            assert process.wait(30) == 0


HALF_MADE = """
import signal, sys, zmq
from sim.cli import main

def __init__(self, *arguments, make=zmq.Socket.__init__, **options):
    make(self, *arguments, **options)
    signal.raise_signal(signal.SIGTERM)

zmq.Socket.__init__ = __init__
sys.exit(main())
"""


def test_a_signal_while_a_socket_is_half_made_ends_it(tmp_path):
    run("python", "-c", HALF_MADE, "--snr", 20, "--connect", f"ipc://{tmp_path}/nobody")
