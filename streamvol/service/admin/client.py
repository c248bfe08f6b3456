"""A command's side: ask the daemon that has the folder, or with none, do the work here."""

import socket
import time
from collections.abc import Iterable
from pathlib import Path

import msgspec

from streamvol.common.errors import InputError, StreamvolError
from streamvol.data.bars import Bars
from streamvol.service.admin.batches import batch_of
from streamvol.service.admin.protocol import (
    LENGTH_BYTES,
    Answer,
    Batch,
    Import,
    Request,
    address_in,
    framed,
)
from streamvol.store.database import InUseError
lazy from streamvol.service.admin.stopped import carry_out_here
lazy from streamvol.service.settings.tables import Settings

# A daemon takes the folder a moment before it opens its socket.
_PATIENCE_SECONDS, _POLL_SECONDS = 5.0, 0.1


def carry_out(
    folder: Path, request: Request, batches: Iterable[Bars] = (), if_new: Settings | None = None
) -> Answer:
    """Have the request carried out. A folder that has never run starts under `if_new`."""
    deadline = None
    while True:
        with socket.socket(socket.AF_UNIX) as daemon:
            if _connects(daemon, folder):
                return _ask(daemon, folder, request, batches)
        try:
            return carry_out_here(folder, request, batches, if_new)
        except InUseError:
            if time.monotonic() > (deadline := deadline or time.monotonic() + _PATIENCE_SECONDS):
                raise InUseError(
                    f"{folder} is in use by a streamvol that takes no commands: another command, "
                    "or a daemon of release 0.1. Try again when it has ended"
                ) from None
        time.sleep(_POLL_SECONDS)


def _connects(daemon: socket.socket, folder: Path) -> bool:
    try:
        with address_in(folder) as address:
            daemon.connect(address)
    except FileNotFoundError, NotADirectoryError, ConnectionRefusedError:
        return False
    except PermissionError:
        raise InputError(
            f"{folder} belongs to another user; run this command as the daemon's user"
        ) from None
    return True


def _ask(daemon: socket.socket, folder: Path, request: Request, batches: Iterable[Bars]) -> Answer:
    try:
        daemon.sendall(framed(request))
        if isinstance(request, Import):
            for bars in filter(len, batches):
                daemon.sendall(framed(batch_of(bars)))
            daemon.sendall(framed(Batch([], b"")))
    except ConnectionError:
        pass  # It may have said why.
    try:
        with daemon.makefile("rb") as replies:
            length = int.from_bytes(replies.read(LENGTH_BYTES))
            return msgspec.msgpack.decode(replies.read(length), type=Answer)
    except ConnectionError, msgspec.DecodeError:
        raise StreamvolError(
            f"the daemon on {folder} stopped before it answered. Nothing is damaged, but the "
            "change may be missing or partly made; run the command again"
        ) from None
