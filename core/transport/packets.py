"""The little that a queue needs to know of a client's frame: its flow, and how to signal to it."""

from zlib_ng.zlib_ng import crc32

TYPE_AT = 10 + 12  # after the virtio header and the addresses
IPV4, IPV6, VLAN = b"\x08\x00", b"\x86\xdd", b"\x81\x00"
TCP, FRAGMENT = 6, 44
WITH_PORTS = {TCP, 17, 33, 132, 136}  # and UDP, DCCP, SCTP, UDP-Lite
FLOWS = 4096  # of each kind: TCP flows have odd numbers, and others even ones
FRAGMENTED = 64  # datagrams whose flows are remembered


class Classifier:
    def __init__(self) -> None:
        self._ports: dict[bytes, bytes] = {}  # of the latest datagrams that came in fragments

    def flow(self, frame: bytes) -> int:
        """A number for the addresses, protocol and ports. All that isn't IP is one flow."""
        version, at = _locate(frame)
        if version == 4:
            protocol, addresses = frame[at + 9], frame[at + 12 : at + 20]
            offset = int.from_bytes(frame[at + 6 : at + 8]) & 0x3FFF  # with "more fragments"
            datagram, is_first = offset and frame[at + 4 : at + 6], not offset & 0x1FFF
            at += 4 * (frame[at] & 15)
        elif version == 6:
            protocol, addresses, datagram, is_first = (
                frame[at + 6],
                frame[at + 8 : at + 40],
                0,
                True,
            )
            at += 40
            if protocol == FRAGMENT and len(frame) >= at + 8:
                protocol, datagram = frame[at], frame[at + 4 : at + 8]
                is_first = int.from_bytes(frame[at + 2 : at + 4]) < 8
                at += 8
        else:
            return 0
        ports = frame[at : at + 4] if protocol in WITH_PORTS else b""
        if datagram:  # only the first fragment has the ports
            if is_first:
                self._ports[addresses + datagram] = ports
            ports = self._ports.get(addresses + datagram, b"")
            if len(self._ports) > FRAGMENTED:
                del self._ports[next(iter(self._ports))]
        return crc32(addresses + ports, protocol) % FLOWS * 2 + (protocol == TCP)


def is_tcp(flow: int) -> bool:
    return bool(flow & 1)


def marked(frame: bytes) -> bytes | None:
    """The frame with ECN's sign of congestion, if its flow takes that."""
    version, at = _locate(frame)
    bits = {4: 0x03, 6: 0x30}.get(version, 0)
    if not (bits and frame[at + 1] & bits):
        return None
    changed = bytearray(frame)
    changed[at + 1] |= bits
    if version == 4:  # the checksum falls by as much as the header's sum has risen
        total = (
            (int.from_bytes(frame[at + 10 : at + 12]) ^ 0xFFFF) + changed[at + 1] - frame[at + 1]
        )
        changed[at + 10 : at + 12] = (((total & 0xFFFF) + (total >> 16)) ^ 0xFFFF).to_bytes(2)
    return bytes(changed)


def _locate(frame: bytes) -> tuple[int, int]:
    """The IP version, or 0, and where the IP header starts."""
    at = TYPE_AT + 4 * (frame[TYPE_AT : TYPE_AT + 2] == VLAN)
    kind, length = frame[at : at + 2], len(frame) - at - 2
    return 4 if kind == IPV4 and length >= 20 else 6 if kind == IPV6 and length >= 40 else 0, at + 2
