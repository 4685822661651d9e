"""The agent's links to the network: one ring that all receive into, and sockets to send by.

Each path has a socket of its own, even where paths share an interface. A frame stays charged to
its socket until it leaves the last queue on its way, so one slow path would fill a shared one.
"""

import ctypes
import fcntl
import mmap
import socket
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress

from nps2.errors import Error, advice
from nps2.hostagents import linux
from nps2.wire import ETHER_TYPE

SOL_PACKET, PACKET_ADD_MEMBERSHIP, PACKET_RX_RING, PACKET_VERSION = 263, 1, 5, 10
PACKET_MR_PROMISC, TPACKET_V2, TP_STATUS_USER = 1, 1, 1
SO_ATTACH_FILTER, SIOCGIFMTU = 26, 0x8921

SLOT_OVERHEAD = 128  # bytes beside the MTU
BLOCK = 1 << 16
RING_BYTES = 16 << 20

# A slot opens with a struct tpacket2_hdr: its status, then the frame's length and offset.
_unpack = struct.Struct("8xIH").unpack_from


class Ports:
    def __init__(self, interfaces: Sequence[str], mtu: int) -> None:
        self._receiver = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETHER_TYPE))
        self._interfaces, self._mtu = interfaces, mtu
        self._greeters = [_sender(name, mtu) for name in interfaces]
        self._senders: dict[int, socket.socket] = {}  # by path
        self._ways: Sequence[int] = ()
        indices = [socket.if_nametoindex(name) for name in interfaces]
        for index in indices:  # frames are addressed to their path, not to the interface
            request = struct.pack("iHH8x", index, PACKET_MR_PROMISC, 0)
            self._receiver.setsockopt(SOL_PACKET, PACKET_ADD_MEMBERSHIP, request)
        _accept_only(self._receiver, indices)

        self._slot = 1 << (mtu + SLOT_OVERHEAD).bit_length()
        self._slots = RING_BYTES // self._slot
        layout = struct.pack("4I", BLOCK, RING_BYTES // BLOCK, self._slot, self._slots)
        self._receiver.setsockopt(SOL_PACKET, PACKET_VERSION, TPACKET_V2)
        self._receiver.setsockopt(SOL_PACKET, PACKET_RX_RING, layout)
        self.fd = self._receiver.fileno()
        self._ring = mmap.mmap(self.fd, RING_BYTES)
        self._words = memoryview(self._ring).cast("I")
        self._at = 0

    def read(self) -> list[bytes]:
        """All frames that are waiting, so that no deadline passes while its frame is unread."""
        ring, words, at = self._ring, self._words, self._at
        frames: list[bytes] = []
        while words[at >> 2] & TP_STATUS_USER and len(frames) < self._slots:
            length, offset = _unpack(ring, at)
            frames.append(ring[at + offset : at + offset + length])
            words[at >> 2] = 0  # hands the slot back to the kernel
            at = (at + self._slot) % RING_BYTES
        self._at = at
        return frames

    def assign(self, ways: Sequence[int]) -> None:
        """Give each path in turn its interface, by number."""
        if ways != self._ways:
            self._ways = ways
            names = {
                p: self._interfaces[i] for p, i in enumerate(ways, 1) if i < len(self._interfaces)
            }
            self._senders = {path: _sender(name, self._mtu) for path, name in names.items()}

    def send(self, frames: Iterable[tuple[int, bytes]]) -> None:
        """Send each frame along its path."""
        senders = self._senders
        for path, frame in frames:
            try:
                senders[path].send(frame)
            except (OSError, KeyError):
                continue  # down, full or not yet known: a loss on this path, and no wait for others

    def greet(self, hellos: Iterable[bytes]) -> None:
        """Send a frame on each interface, from its own address: a host tracker may see it."""
        for sender, hello in zip(self._greeters, hellos, strict=True):
            with suppress(OSError):
                sender.send(hello[:6] + sender.getsockname()[4] + hello[12:])


def _sender(name: str, mtu: int) -> socket.socket:
    sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    try:
        socket.if_nametoindex(name)
    except (OSError, ValueError):
        names = ", ".join(name for _, name in socket.if_nameindex())
        raise Error(f"There is no interface {name!r}. This host has: {names}.") from None
    reply = fcntl.ioctl(sender, SIOCGIFMTU, struct.pack("16s24x", name.encode()))
    if (actual := struct.unpack_from("16xi", reply)[0]) < mtu:
        raise Error(
            f"{name} has an MTU of {actual}, not {mtu}. Try {advice(mtu=actual)} at both ends."
        )
    sender.setsockopt(socket.SOL_SOCKET, linux.SO_SNDBUFFORCE, 1 << 20)
    sender.bind((name, 0))
    return sender


def _accept_only(receiver: socket.socket, indices: Sequence[int]) -> None:
    """Attach a classic BPF filter that passes frames from these interfaces."""
    load, jump_if_equal, give, interface_index = 0x20, 0x15, 0x06, 0xFFFFF008
    program = [(load, 0, 0, interface_index)]
    program += [(jump_if_equal, len(indices) - i, 0, index) for i, index in enumerate(indices)]
    program += [(give, 0, 0, 0), (give, 0, 0, 0xFFFF)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    described = struct.pack("HP", len(program), ctypes.addressof(code))
    receiver.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, described)
