"""A paho client that reads and writes through an asyncio transport."""

import asyncio
import io
import time
from typing import Any

from paho.mqtt import client as paho


class Pipe:
    """What paho takes for its socket. All that is sent in one turn of the loop is one write."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self._incoming = io.BytesIO()
        self._outgoing: list[bytes] = []

    def feed(self, data: bytes) -> None:
        self._incoming = io.BytesIO(data)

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
    """Holds every use of paho's private parts."""

    pipe: Pipe

    def next_packet_id(self) -> int:
        """From the same sequence as the ids of its own packets."""
        return self._mid_generate()

    def note_received(self) -> None:
        """Traffic that passes paho by must still put off its pings."""
        self._last_bytes_received = time.monotonic()

    def send_packets(self, packets: bytes) -> None:
        self._last_msg_out = time.monotonic()
        self.pipe.send(packets)

    def _create_socket(self) -> Any:
        return self.pipe
