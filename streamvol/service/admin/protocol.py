"""What a command and a running daemon say to each other, over the socket in the state folder.

A frame is four bytes of length and then MessagePack. The command sends a request, and after an
`Import` its batches, the last of them empty. The daemon answers once the change is durable.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import msgspec

SOCKET_NAME = "control.sock"
LENGTH_BYTES = 4
MOST_FRAME_BYTES = 64 * 2**20

_LONGEST_ADDRESS = 100  # Bytes that a Unix socket's name may have, on any system.


class Remove(msgspec.Struct, tag=True, forbid_unknown_fields=True):
    symbols: Annotated[list[str], msgspec.Meta(min_length=1)]
    interval: str | None


class Import(msgspec.Struct, tag=True, forbid_unknown_fields=True):
    replace: bool


class Batch(msgspec.Struct):
    keys: list[tuple[str, str]]
    rows: bytes  # Of `PLAIN_BAR`.
    splits: bytes = b""  # A float for each row, if any has a split.


class Answer(msgspec.Struct):
    lines: list[str] = []  # What was done.
    error: str = ""  # What was not.
    is_input_error: bool = False


Request = Remove | Import


def framed(message: msgspec.Struct) -> bytes:
    body = msgspec.msgpack.encode(message)
    return len(body).to_bytes(LENGTH_BYTES) + body


@contextmanager
def address_in(folder: Path) -> Iterator[str]:
    """The socket's name. In a deep folder it is reached through a handle of the folder."""
    path = str(folder / SOCKET_NAME)
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS:
        yield path
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{handle}/{SOCKET_NAME}"
    finally:
        os.close(handle)
