"""The packets that come and go with every message: PUBLISH, and its acknowledgement.

paho spends several times as long on them as the engine does on a bar. The sections cited are
those of MQTT 5, which differs from 3.1.1 here only by its properties and reason codes.
"""

from functools import lru_cache
from struct import Struct

# A packet's first byte. That of a PUBLISH has its QoS and flags in the low half.
PUBLISH, PUBACK = 0x30, 0x40
FIRST_REFUSAL = 0x80  # Of the reason codes (2.4).
PACKET_TOO_LARGE = 0x95

# A payload, its topic, the packet that acknowledges it, which is empty at QoS 0, and the flags
# below, either of which says that the broker may have sent it before.
Incoming = tuple[bytes, str, bytes, int]

DUP, RETAINED = 0x08, 0x01

# Having answered QoS 2 with PUBREC, we leave the rest of its exchange to paho.
_ANSWER_TO_QOS = {1: b"\x40\x02", 2: b"\x50\x02"}
_two_bytes = Struct("!H").pack


class MalformedPacketError(Exception):
    """The bytes are not MQTT."""


class PacketReader:
    """Cuts a stream of bytes into packets (2.1)."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []  # Of a packet that is not yet whole.
        self._lacking = 0

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that is now whole."""
        if self._pieces:
            self._pieces.append(data)
            self._lacking -= len(data)
            if self._lacking > 0:
                return []
            data, self._pieces = b"".join(self._pieces), []
        packets, at, size = [], 0, len(data)
        while at < size:
            try:
                length, start = _read_length(data, at + 1)
            except IndexError:
                length, start = 1, size
            if start + length > size:
                self._pieces, self._lacking = [data[at:]], start + length - size
                break
            packets.append((data[at], data[start : start + length]))
            at = start + length
        return packets


def read_publish(first: int, body: bytes, is_v5: bool) -> Incoming:
    """Section 3.3. A topic that is not UTF-8 is read as empty."""
    try:
        at = 2 + (body[0] << 8 | body[1])
        name, answer = body[2:at], b""
        if qos := first >> 1 & 3:
            answer = _ANSWER_TO_QOS[qos] + body[at : at + 2]
            at += 2
        if is_v5:  # We allow no topic aliases, and no other property concerns us.
            length, at = _read_length(body, at)
            at += length
    except LookupError:
        raise MalformedPacketError from None
    if at > len(body):
        raise MalformedPacketError
    flags = first & (DUP | RETAINED)
    try:
        return body[at:], name.decode(), answer, flags
    except UnicodeDecodeError:
        return body[at:], "", answer, flags


def read_puback(body: bytes) -> tuple[int, int]:
    """The packet id and the reason code (3.4)."""
    if len(body) < 2:
        raise MalformedPacketError
    return body[0] << 8 | body[1], body[2] if len(body) > 2 else 0


def publish_packet(topic: str, payload: bytes, packet_id: int, retain: bool, is_v5: bool) -> bytes:
    """At QoS 1, or at QoS 0 if the packet id is 0."""
    header = _text(topic) + _two_bytes(packet_id) if packet_id else _text(topic)
    first = PUBLISH | (2 if packet_id else 0) | retain
    length = _length(len(header) + is_v5 + len(payload))
    return b"%c%b%b%b%b" % (first, length, header, b"\0" if is_v5 else b"", payload)


def packet(first: int, body: bytes) -> bytes:
    return b"%c%b%b" % (first, _length(len(body)), body)


def _read_length(data: bytes, at: int) -> tuple[int, int]:
    """A variable byte integer (1.5.5), and the place after it."""
    length = data[at]
    if length < 128:
        return length, at + 1
    length &= 127
    for place in (1, 2, 3):
        length |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            return length, at + place + 1
    raise MalformedPacketError


@lru_cache(maxsize=4096)
def _length(length: int) -> bytes:
    return bytes([length]) if length < 128 else bytes([length & 127 | 128]) + _length(length >> 7)


def _text(text: str) -> bytes:
    encoded = text.encode()
    return _two_bytes(len(encoded)) + encoded
