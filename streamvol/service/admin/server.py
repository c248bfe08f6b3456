"""The daemon's side: a socket in the state folder that only its owner can open."""

import asyncio
import logging
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import msgspec

from streamvol.common.errors import InputError, StreamvolError
from streamvol.data.bars import Bars
from streamvol.service.admin.batches import BatchCheck, bars_of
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

MOST_CONNECTIONS = 16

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
    """Hear several commands at once, and carry out one at a time, each once all of it has come."""
    try:
        async with asyncio.TaskGroup() as tasks:
            await _Commands(folder, changes, tasks).accept(listener)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


@dataclass(eq=False)
class _Connection:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    # Since when we have waited for its next frame. None once its command is whole.
    silent_since: float | None = field(default_factory=time.monotonic)

    def turn_away(self) -> None:
        why = f"the daemon has {MOST_CONNECTIONS} other commands, and did not take this one"
        self.writer.write(framed(Answer(error=f"{why}; run it again")))
        self.writer.close()


class _Commands:
    def __init__(self, folder: Path, changes: SeriesChanges, tasks: asyncio.TaskGroup) -> None:
        self._folder, self._changes, self._tasks = folder, changes, tasks
        self._connections: dict[_Connection, asyncio.Task[None]] = {}
        self._turn = asyncio.Lock()

    async def accept(self, listener: socket.socket) -> None:
        while True:
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:  # Such as too many open files.
                log.warning("cannot take a command: %s", error.strerror)
                await asyncio.sleep(1)
                continue
            connection = _Connection(*await asyncio.open_unix_connection(sock=accepted))
            if len(self._connections) < MOST_CONNECTIONS or self._drop_most_silent():
                self._connections[connection] = self._tasks.create_task(self._serve(connection))
            else:
                connection.turn_away()

    def _drop_most_silent(self) -> bool:
        """Make room, unless every connection's command is whole."""
        silent = {c: c.silent_since for c in self._connections if c.silent_since is not None}
        if not silent:
            return False
        connection = min(silent, key=silent.__getitem__)
        self._connections.pop(connection).cancel()
        connection.turn_away()
        return True

    async def _serve(self, connection: _Connection) -> None:
        try:
            with suppress(asyncio.IncompleteReadError, ConnectionError, TimeoutError):
                answer = await self._answer(connection)
                for line in answer.lines:
                    log.info("series: %s", line)
                if answer.error:
                    log.warning("series: %s", answer.error)
                connection.writer.write(framed(answer))
                await asyncio.wait_for(connection.writer.drain(), _SILENCE_SECONDS)
        finally:
            connection.writer.close()
            self._connections.pop(connection, None)

    async def _answer(self, connection: _Connection) -> Answer:
        try:
            request = _decoded(await _frame(connection.reader), Request)
            with tempfile.TemporaryFile(dir=self._folder) as file:
                spool, has_more = _Spool(file), isinstance(request, Import)
                while has_more:
                    connection.silent_since = time.monotonic()
                    has_more = await asyncio.to_thread(spool.add, await _frame(connection.reader))
                connection.silent_since = None
                async with self._turn:
                    return await self._changes.make(request, spool)
        except ConnectionError, TimeoutError:
            raise
        except OSError as error:
            return Answer(error=f"cannot write in {self._folder}: {error.strerror}")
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
        self._check = BatchCheck()

    def add(self, frame: bytes) -> bool:
        """Keep a batch that is fit to import, and tell whether more is to come."""
        if not len(bars := bars_of(_decoded(frame, Batch))):
            return False
        self._check.take(bars)
        self._file.write(frame)
        self._file.flush()
        self._ends.append(self._ends[-1] + len(frame))
        return True

    def __iter__(self) -> Iterator[Bars]:
        for start, stop in zip(self._ends, self._ends[1:], strict=False):
            yield bars_of(_decoded(os.pread(self._file.fileno(), stop - start, start), Batch))
