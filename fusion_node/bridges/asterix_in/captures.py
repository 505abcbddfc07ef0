"""The UDP payloads in a pcap or pcapng file."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

_CLASSIC = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_SECTION, _LITTLE_ENDIAN = b"\x0a\x0d\x0d\x0a", b"\x4d\x3c\x2b\x1a"
_INTERFACE, _SIMPLE_PACKET, _PACKET = 1, 3, 6
_LONGEST_RECORD = 1 << 20
# By link type, the bytes before the IP header: loopback, Ethernet, raw IP, and Linux's cooked captures.
_LINK_BYTES = {0: 4, 108: 4, 1: 14, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_ETHERNET, _VLAN_TAGS, _IP_TYPES = 1, (b"\x81\x00", b"\x88\xa8"), (b"\x08\x00", b"\x86\xdd")
_UDP = 17

Packet = tuple[int, bytes]  # with its link type


def is_capture(start: bytes) -> bool:
    return start[:4] in (*_CLASSIC, _SECTION)


def _exactly(file: BinaryIO, count: int) -> bytes:
    if not 0 <= count <= _LONGEST_RECORD or len(data := file.read(count)) < count:
        raise EOFError
    return data


def _classic_packets(file: BinaryIO, order: str) -> Iterator[Packet]:
    link = struct.unpack(f"{order}16xI", _exactly(file, 20))[0] & 0xFFFF
    while head := file.read(16):
        yield link, _exactly(file, struct.unpack(f"{order}8xI4x", head)[0])


def _next_generation_packets(file: BinaryIO) -> Iterator[Packet]:
    order, links = "<", list[int]()
    while head := file.read(12):
        if head[:4] == _SECTION:
            order, links = "<" if head[8:] == _LITTLE_ENDIAN else ">", []
        kind, length = struct.unpack(f"{order}II4x", head)
        body = head[8:] + _exactly(file, length - 12)
        if kind == _INTERFACE:
            links += struct.unpack_from(f"{order}H", body)
        elif kind == _PACKET:
            interface, size = struct.unpack_from(f"{order}I8xI", body)
            yield links[interface], body[20 : 20 + size]
        elif kind == _SIMPLE_PACKET:
            yield links[0], body[4:-4]


def _payload_of(link: int, packet: bytes) -> bytes | None:
    """None unless it is a UDP datagram, or the first fragment of one."""
    at = _LINK_BYTES.get(link, len(packet))
    while link == _ETHERNET and packet[at - 2 : at] in _VLAN_TAGS:
        at += 4
    ip = packet[at:]
    if len(ip) < 28 or (link == _ETHERNET and packet[at - 2 : at] not in _IP_TYPES):
        return None
    if ip[0] >> 4 == 4 and ip[9] == _UDP and not int.from_bytes(ip[6:8]) & 0x1FFF:
        udp = ip[4 * (ip[0] & 15) :]
    elif ip[0] >> 4 == 6 and ip[6] == _UDP:
        udp = ip[40:]
    else:
        return None
    return udp[8 : int.from_bytes(udp[4:6])]


def datagrams_in(file: BinaryIO, counts: Counter[str]) -> Iterator[bytes]:
    """It counts "other_packets", and a "cut_capture" where the file ends or is damaged within a record."""
    order = _CLASSIC.get(file.read(4))
    file.seek(4 if order else 0)
    try:
        for packet in _classic_packets(file, order) if order else _next_generation_packets(file):
            if (payload := _payload_of(*packet)) is None:
                counts["other_packets"] += 1
            else:
                yield payload
    except (EOFError, IndexError, struct.error):
        counts["cut_capture"] += 1
