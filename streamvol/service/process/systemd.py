"""systemd's notification protocol: one datagram for each piece of news."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    """Does nothing unless systemd started us as a `Type=notify` service."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
