"""The daemon's side: a socket in the state folder that only its owner can open."""

import asyncio
import logging
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from streamvol.common.errors import InputError, StreamvolError
from streamvol.data.bars import BAR, Bars, SeriesKey, check_symbol
from streamvol.data.intervals import TRADES, normalise_interval
from streamvol.service.admin.changes import SeriesChanges
from streamvol.service.admin.protocol import (
    LENGTH_BYTES,
    MOST_FRAME_BYTES,
    SOCKET_NAME,
    Answer,
    Batch,
    Import,
    Request,
    address_in,
    framed,
)

log = logging.getLogger("streamvol")

_SILENCE_SECONDS = 300.0  # A command that says nothing for this long is given up.


@contextmanager
def control_socket(folder: Path) -> Iterator[socket.socket | None]:
    """For the folder's holder. Commands wait on it until `serve_commands` runs."""
    path = folder / SOCKET_NAME
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            path.unlink(missing_ok=True)
            with address_in(folder) as address:
                listener.bind(address)
            path.chmod(0o600)  # Nobody can connect before it listens.
            listener.listen()
        except OSError as error:
            why = error.strerror or error
            log.warning("cannot open %s (%s), so `streamvol series` needs a stop", path, why)
            yield None
            return
        listener.setblocking(False)
        try:
            yield listener
        finally:
            with suppress(OSError):
                path.unlink()


async def serve_commands(listener: socket.socket, folder: Path, changes: SeriesChanges) -> None:
    """One at a time."""
    while True:
        try:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:  # Such as too many open files.
            log.warning("cannot take a command: %s", error.strerror)
            await asyncio.sleep(1)
            continue
        reader, writer = await asyncio.open_unix_connection(sock=connection)
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError, TimeoutError):
            answer = await _answer(reader, folder, changes)
            for line in answer.lines:
                log.info("series: %s", line)
            if answer.error:
                log.warning("series: %s", answer.error)
            writer.write(framed(answer))
            await asyncio.wait_for(writer.drain(), _SILENCE_SECONDS)


async def _answer(reader: asyncio.StreamReader, folder: Path, changes: SeriesChanges) -> Answer:
    """Nothing is changed until the whole request has come."""
    try:
        request = _decoded(await _frame(reader), Request)
        with tempfile.TemporaryFile(dir=folder) as file:
            spool = _Spool(file)
            while isinstance(request, Import) and await asyncio.to_thread(
                spool.add, await _frame(reader)
            ):
                pass
            return await changes.make(request, spool)
    except (ConnectionError, TimeoutError):
        raise
    except OSError as error:
        return Answer(error=f"cannot write in {folder}: {error.strerror}")
    except StreamvolError as error:
        return Answer(error=str(error), is_input_error=isinstance(error, InputError))


async def _frame(reader: asyncio.StreamReader) -> bytes:
    async with asyncio.timeout(_SILENCE_SECONDS):
        length = int.from_bytes(await reader.readexactly(LENGTH_BYTES))
        if length > MOST_FRAME_BYTES:
            raise InputError(f"a command sent a frame of more than {MOST_FRAME_BYTES:,} bytes")
        return await reader.readexactly(length)


def _decoded(frame: bytes, kind: Any) -> Any:
    try:
        return msgspec.msgpack.decode(frame, type=kind)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"the daemon does not understand this command ({error}); use its own streamvol"
        ) from None


class _Spool:
    """Batches on disk, to be read as often as is needed, from any thread."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._ends = file, [0]

    def add(self, frame: bytes) -> bool:
        """Returns whether more is to come."""
        if not len(_bars_of(frame)):
            return False
        self._file.write(frame)
        self._file.flush()
        self._ends.append(self._ends[-1] + len(frame))
        return True

    def __iter__(self) -> Iterator[Bars]:
        for start, stop in zip(self._ends, self._ends[1:], strict=False):
            yield _bars_of(os.pread(self._file.fileno(), stop - start, start))


def _bars_of(frame: bytes) -> Bars:
    batch: Batch = _decoded(frame, Batch)
    keys = [
        SeriesKey(check_symbol(symbol), TRADES if each == TRADES else normalise_interval(each))
        for symbol, each in batch.keys
    ]
    rows = np.frombuffer(batch.rows, BAR, len(batch.rows) // BAR.itemsize).copy()
    if ((rows["series"] < 0) | (rows["series"] >= len(keys))).any():
        raise InputError("a command sent bars of a series that it did not name")
    return Bars(keys, rows)
