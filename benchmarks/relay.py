"""The yardstick for the node: take five reports, decode nothing, send one message."""

import json
import sys

import zmq

context = zmq.Context()
reports, estimates = context.socket(zmq.SUB), context.socket(zmq.PUB)
reports.subscribe(b"")
reports.bind("tcp://127.0.0.1:*")
estimates.bind("tcp://127.0.0.1:*")
addresses = {"input": reports.last_endpoint.decode(), "output": estimates.last_endpoint.decode()}
print(json.dumps({"event": "ready", **addresses}), file=sys.stderr, flush=True)
receive, send, more = reports.recv, estimates.send, int(zmq.SNDMORE)
while True:
    for _ in range(5):
        receive()
        payload = receive()
    send(b"estimate/relay/", more)
    send(payload)
