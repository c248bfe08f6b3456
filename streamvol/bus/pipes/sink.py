"""Results to standard output, with one on each line."""

import asyncio
import os
import select
import stat
import sys
from collections.abc import Sequence

from streamvol.bus.links.link import AnyOutgoing, Link
from streamvol.bus.pipes.readiness import wait_writable
from streamvol.common.errors import InputError

_STDOUT = 1
_STALL_SECONDS = 10.0


class PipeSink:
    """With `is_durable`, a result counts as published to a file only once that is synced."""

    def __init__(self, name: str, is_durable: bool) -> None:
        if sys.__stdout__ is None:  # Its descriptor now belongs to some other file.
            raise InputError("url: standard output is closed")
        self.link = Link(name, "sink")
        self.failed = asyncio.Event()  # For good, since nothing can open it again.
        self.failure = ""
        self._is_durable = is_durable
        self._is_file = stat.S_ISREG(os.fstat(_STDOUT).st_mode)

    async def run(self) -> None:
        if not self.failure:
            self.link.connections = 1
            self.link.report("up")
        await asyncio.Event().wait()

    async def publish(self, results: Sequence[AnyOutgoing]) -> None:
        # A removal has no payload. It only clears what a broker retains.
        lines = b"".join(each.payload + b"\n" for each in results if each.payload)
        try:
            if self._is_file:
                await asyncio.to_thread(_write_to_file, lines, self._is_durable)
            else:
                await self._write_to_reader(lines)
        except OSError as error:
            self.failure = f"cannot write to standard output: {error.strerror}"
            self.link.report("down", self.failure)
            self.failed.set()
            await asyncio.Event().wait()  # So that they stay in the backlog.

    async def _write_to_reader(self, lines: bytes) -> None:
        """Write whole lines, as many as a pipe takes in one piece, so that a kill cuts none."""
        start = 0
        while start < len(lines):
            while not await wait_writable(_STDOUT, _STALL_SECONDS):
                self.link.warn("reader", "its reader has stalled, and bars will wait for it")
            self.link.warn("reader", "")
            limit = start + select.PIPE_BUF
            stop = lines.rfind(b"\n", start, limit) + 1 or limit
            start += os.write(_STDOUT, lines[start:stop])


def _write_to_file(lines: bytes, must_sync: bool) -> None:
    while lines:
        lines = lines[os.write(_STDOUT, lines) :]
    if must_sync:
        os.fsync(_STDOUT)
