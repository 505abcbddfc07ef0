"""A bridge's input and output over UDP."""

import ipaddress
import socket
from typing import Any

from fusion_node.cli.common import host_and_port, note
from fusion_node.errors import InputError, printable

_RECEIVE_BYTES = 1 << 22


class Sender:
    """UDP promises nothing, so a failure is said once and the stream goes on."""

    def __init__(self, destination: str, ttl: int) -> None:
        self._address: Any
        host, port = host_and_port(destination, "--to")
        try:
            family, *_, self._address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        except (OSError, UnicodeError) as error:
            raise InputError(f"--to {destination}: {error}") from None
        self._socket, self._is_failing = socket.socket(family, socket.SOCK_DGRAM), False
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if family == socket.AF_INET:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)

    def send(self, block: bytes) -> None:
        try:
            self._socket.sendto(block, self._address)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                note(f"cannot send: {error.strerror}; trying on")
            self._is_failing = True


def listener(address: str, interface: str) -> socket.socket:
    """A multicast group is joined on the interface that has this address."""
    host, port = host_and_port(address, "--listen", lowest_port=0)
    own = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        group = ipaddress.IPv4Address(socket.gethostbyname(host))
        own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BYTES)
        if group.is_multicast:
            own.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a display may listen too
            membership = group.packed + ipaddress.IPv4Address(interface).packed
            own.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        own.bind((str(group), port))
    except (OSError, ValueError) as error:
        own.close()
        raise InputError(f"--listen {printable(address, 80)}: {error}") from None
    return own
