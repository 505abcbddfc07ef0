"""CURVE on the node's sockets, and the list of who may connect to each."""

import zmq
from zmq.utils import z85

from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.service.sockets import Context, Socket
from fusion_node.wire import keys

SENSORS, SUBSCRIBERS = b"sensors", b"subscribers"


class NodeKeys:
    def __init__(self, network: Network) -> None:
        settings, folder = network.config.security, network.path.parent
        assert settings is not None
        try:
            self.secret_file = folder / settings.secret_key_file
            self._secret = keys.secret_key(self.secret_file)
            self.allowed = {
                SENSORS: {keys.public_key(key, folder) for key in settings.sensor_keys},
                SUBSCRIBERS: {keys.public_key(key, folder) for key in settings.subscriber_keys},
            }
        except InputError as error:
            raise InputError(f"{network.path}: security: {error}") from None

    def protect(self, socket: Socket, domain: bytes) -> None:
        socket.curve_secretkey, socket.curve_server = self._secret, True
        # Without both of these, CURVE lets any key in whenever the gatekeeper is not there.
        socket.zap_domain = domain
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)


class Gatekeeper:
    """Answers ZeroMQ's authentication requests (ZAP, RFC 27) from the node's own loop."""

    def __init__(self, context: Context, node_keys: NodeKeys) -> None:
        self.socket = context.socket(zmq.REP)
        self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")
        self._allowed = node_keys.allowed

    def answer(self) -> bool:
        """Answer one waiting request, and say whether the client was let in."""
        version, request, domain, _, _, mechanism, *credentials = self.socket.recv_multipart()
        admitted = mechanism == b"CURVE" and z85.encode(credentials[0]) in self._allowed[domain]
        verdict = [b"200", b"OK"] if admitted else [b"400", b"Unknown key"]
        self.socket.send_multipart([version, request, *verdict, b"", b""])
        return admitted
