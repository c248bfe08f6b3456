"""Bars or positions from standard input, with a message on each line."""

import asyncio
import logging
import os
import sys
from functools import partial

from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Delivery, Link, Rejection, SeriesTest, Source
from streamvol.bus.pipes.lines import Line, LineSplitter
from streamvol.bus.pipes.readiness import is_readable, wait_readable
from streamvol.bus.settings.tables import DEFAULT_MESSAGE_BYTES, SourceSettings
from streamvol.common.errors import InputError, RejectedError
from streamvol.data.trades import BarOrTrade

log = logging.getLogger("streamvol")

_STDIN = 0
_CHUNK_BYTES = 64 * 1024
_POLL_SECONDS = 0.1  # For noticing silence, or that the daemon is stopping.
_EXCERPT = 200


class PipeSource:
    """A pipe cannot send anything again, so it reads on only once all that it read is stored."""

    def __init__(self, name: str, settings: SourceSettings, endpoint: Endpoint) -> None:
        if sys.__stdin__ is None:  # Its descriptor now belongs to some other file.
            raise InputError("url: standard input is closed")
        self.link = Link(name, "source")
        self.ended = asyncio.Event()  # It will read no more, and its bars are stored.
        self.failure = ""
        self._longest = settings.max_message_bytes or DEFAULT_MESSAGE_BYTES
        self._splitter = LineSplitter(self._longest)
        self._receiver = Receiver(self.link, settings, Backoff(), endpoint.redact)
        self._is_stopping = False

    async def run(self, deliver: Deliver) -> None:
        self._receiver.connected()
        self._receiver.subscribed()
        if os.isatty(_STDIN):
            log.info("source %s: type a JSON message on each line, then Ctrl-D", self.link.name)
        await self._wait_until_stored(deliver)  # A daemon that is still warming stores nothing.
        try:
            await self._read(deliver)
        except OSError as error:
            self.failure = f"cannot read standard input: {error.strerror}"
            self.link.report("down", self.failure)
        self.ended.set()
        await asyncio.Event().wait()

    def has_unread_input(self) -> bool:
        return not self.ended.is_set() and is_readable(_STDIN)

    async def stop_reading(self) -> None:
        """Return once all that was read is stored. The rest is left for the next reader."""
        self._is_stopping = True
        await self.ended.wait()

    def succeed(self, earlier: Source) -> list[BarOrTrade]:
        return []

    def forget(self, is_gone: SeriesTest) -> None:
        self._receiver.forget(is_gone)

    async def _read(self, deliver: Deliver) -> None:
        while not self._is_stopping:
            if not await wait_readable(_STDIN, _POLL_SECONDS):
                self._receiver.check_silence()
            elif chunk := os.read(_STDIN, _CHUNK_BYTES):
                await self._take(deliver, chunk)
            else:
                await self._take(deliver, b"\n")  # The last line needs no ending.
                return
        if self._splitter.is_within_line:
            await self._take(deliver, _rest_of_line(self._longest) + b"\n")

    async def _take(self, deliver: Deliver, chunk: bytes) -> None:
        lines = self._splitter.take(chunk)
        for line in lines:
            if line.length > self._longest:
                await deliver(Delivery(self.link.name, [], [self._too_long(line)]))
            else:
                await self._receiver.take(deliver, line.text, screen=partial(_name_line, line))
        if lines:
            with self._receiver.waiting_for_daemon():
                await self._wait_until_stored(deliver)
        else:
            await asyncio.sleep(0)  # An endless line must not hold up the event loop.

    async def _wait_until_stored(self, deliver: Deliver) -> None:
        stored = asyncio.Event()
        await deliver(Delivery(self.link.name, [], [], stored.set, messages=0))
        await stored.wait()

    def _too_long(self, line: Line) -> Rejection:
        detail = f"the message has {line.length:,} bytes; max_message_bytes is {self._longest:,}"
        start = line.text[: 4 * _EXCERPT].decode(errors="backslashreplace")
        return _on_line(
            line, self._receiver.decoder.rejection(RejectedError("too_large", detail), start)
        )


def _name_line(line: Line, delivery: Delivery) -> None:
    delivery.rejections = [_on_line(line, each) for each in delivery.rejections]


def _on_line(line: Line, rejection: Rejection) -> Rejection:
    return rejection._replace(detail=f"line {line.number:,}: {rejection.detail}")


def _rest_of_line(longest: int) -> bytes:
    """Read what has come of it a byte at a time, so as to take nothing of the next."""
    rest = bytearray()
    while len(rest) < longest and is_readable(_STDIN):
        if (byte := os.read(_STDIN, 1)) in (b"", b"\n"):
            break
        rest += byte
    return bytes(rest)
