"""Write datagrams as a capture."""

import socket
import struct


def pcap_of(datagrams):
    """Of raw IP on loopback, to the port on which tshark expects ASTERIX."""
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)  # raw IP
    for data in datagrams:
        loopback = socket.inet_aton("127.0.0.1")
        packet = struct.pack(">BBHIBBH", 0x45, 0, 28 + len(data), 0, 64, 17, 0) + 2 * loopback
        packet += struct.pack(">HHHH", 8600, 8600, 8 + len(data), 0) + data
        capture += struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet
    return capture
