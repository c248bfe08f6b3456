"""A paho client that reads and writes through an asyncio transport."""

import asyncio
import io
from typing import Any, Literal

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode

PACKET_TOO_LARGE = 0x95
_UNSPECIFIED_ERROR = 0x80


class Pipe:
    """What paho takes for its socket. On a real one it makes four system calls a message."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self._incoming = io.BytesIO()
        self._size = 0
        self._outgoing: list[bytes] = []

    def feed(self, data: bytes) -> None:
        self._incoming, self._size = io.BytesIO(data), len(data)

    def has_data(self) -> bool:
        return self._incoming.tell() < self._size

    def recv(self, size: int) -> bytes:
        if data := self._incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        if not self._outgoing:
            asyncio.get_running_loop().call_soon(self.flush)
        self._outgoing.append(data)
        return len(data)

    def flush(self) -> None:
        if self._outgoing and not self.transport.is_closing():
            self.transport.write(b"".join(self._outgoing))
        self._outgoing.clear()

    def setblocking(self, _: bool) -> None:
        """It never blocks."""

    def close(self) -> None:
        """The connection closes the transport, once the last packets are out."""


class PipedClient(paho.Client):
    """Overrides the private methods of paho's that we rely on."""

    pipe: Pipe
    too_large: set[int]  # The ids of messages that were refused for their size.

    def _create_socket(self) -> Any:
        return self.pipe

    def _handle_pubackcomp(self, cmd: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        """Mosquitto refuses a large message with a code that a PUBACK may not have."""
        packet = self._in_packet["packet"]
        if len(packet) > 2 and packet[2] == PACKET_TOO_LARGE:
            self.too_large.add(int.from_bytes(packet[:2]))
            self._in_packet["packet"] = bytearray([*packet[:2], _UNSPECIFIED_ERROR, *packet[3:]])
        return super()._handle_pubackcomp(cmd)
