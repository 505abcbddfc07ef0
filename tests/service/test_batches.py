"""Reading a socket through the kernel gives what pyzmq gives."""

import random

import pytest
import zmq

from fusion_node.wire import batches
from fusion_node.wire.messages import decode_batch

FRAME_BYTES = 1 << 16


@pytest.fixture(params=["kernel", "pyzmq"])
def link(request, monkeypatch):
    if request.param == "pyzmq":
        monkeypatch.setattr(batches, "_link_library", lambda: False)
    with (
        zmq.Context.instance().socket(zmq.PAIR) as sender,
        zmq.Context.instance().socket(zmq.PAIR) as receiver,
    ):
        receiver.maxmsgsize = FRAME_BYTES
        receiver.bind(f"inproc://batches-{request.node.name}")
        sender.connect(receiver.last_endpoint)
        yield sender, batches.BatchReader(receiver)


def test_the_kernel_reaches_the_library_of_pyzmqs_own_wheel():
    assert batches.load_reader() is not None


def test_any_messages_come_whole_and_in_order(link):
    (sender, reader), rng = link, random.Random(0)
    sizes, sent, read = (0, 1, 33, 34, 255, 256, FRAME_BYTES), [], []
    for _ in range(500):
        frames = [rng.randbytes(rng.choice(sizes)) for _ in range(rng.choice((1, 2, 2, 3, 9)))]
        sender.send_multipart(frames)
        sent.append((*frames[:2], b"") if len(frames) > 2 else tuple(frames))
    is_all = False
    while not is_all:
        most = rng.randint(1, 20)
        if rng.random() < 0.5:
            messages, size, is_all = reader.read(most)
            assert sum(len(frame) for frames in messages for frame in frames) <= size
        else:
            packed, count, is_all = reader.read_packed(most)
            messages = decode_batch(packed)
            assert len(messages) == count
        assert len(messages) <= most
        read += messages
    assert read == sent
    assert reader.read(1)[::2] == ([], True)
