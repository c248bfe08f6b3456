"""Results to JetStream: each stored once, and in order on the subject of its series or book.

A result is stored only if the subject's last message is the one that this daemon expects. So a
daemon that rebuilds a partition, or repeats itself after a crash, never puts an old result after
a newer one. Message ids could not promise that, since the server forgets them in minutes.

A series that is removed gets an empty message, after which it may start again from any time.
So does a book that passes to another state folder, which counts its revisions afresh.
"""

import asyncio
import hashlib
import logging
import secrets
import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
from nats.js import JetStreamContext
from nats.js.errors import NotFoundError

from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import AnyOutgoing, Link
from streamvol.bus.links.reconnect import keep_connected
from streamvol.bus.nats.connection import connected, together
from streamvol.bus.nats.layout import (
    RESULT_STREAM,
    RISK_STREAM,
    book_stream,
    jetstream,
    stored_partitions,
)
from streamvol.bus.nats.publisher import ServerError, StreamPublisher, waves
from streamvol.bus.nats.subjects import RISK, result_subject
from streamvol.data.bars import EARLIEST_TIME, EPOCH, MICROSECOND

log = logging.getLogger("streamvol")

_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_WRITER = "Streamvol-Writer"  # On a book's result: the state folder that counted its revision.
_NOT_AS_EXPECTED = (10071, 10164)  # JetStream's codes for a wrong last sequence.


class _Last(NamedTuple):
    """The last message on a subject."""

    sequence: int = 0
    time: int = EARLIEST_TIME - 1
    revision: int = 0
    foreign: dict[str, Any] | None = None  # What a book's result says, if another folder made it.

    @property
    def is_result(self) -> bool:
        return self.time >= EARLIEST_TIME


class _Stamp(msgspec.Struct):
    time: datetime | None  # None for a book that has no bar yet.
    revision: int


_Wave = list[tuple[str, AnyOutgoing]]


class NatsSink:
    def __init__(self, name: str, endpoint: Endpoint, identity: str | None) -> None:
        self.link = Link(name, "sink")
        self._writer = hashlib.sha256((identity or secrets.token_hex()).encode()).hexdigest()[:16]
        self._endpoint = endpoint
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._unconfirmed: list[AnyOutgoing] = []
        self._due, self._drained = asyncio.Event(), asyncio.Event()
        self._last: dict[str, _Last] = {}
        self._has_skipped = self._has_risk_stream = False

    async def run(self) -> None:
        await keep_connected(self.link, self._serve, self._backoff, self._endpoint.redact)

    async def publish(self, results: Sequence[AnyOutgoing]) -> None:
        if results:
            self._unconfirmed += results
            self._drained.clear()
            self._due.set()
            await self._drained.wait()

    async def _serve(self) -> None:
        async with connected(self._endpoint) as client:
            js = jetstream(client)
            await stored_partitions(js, RESULT_STREAM)
            publisher = await StreamPublisher(client).start()
            self.link.connections += 1
            self._last.clear()
            self._has_risk_stream = False
            # A server that refuses results must not look healthy between the attempts.
            if not self._unconfirmed:
                self.link.report("up")
            while True:
                await self._due.wait()
                await self._drain(publisher, js)

    async def _drain(self, publisher: StreamPublisher, js: JetStreamContext) -> None:
        while batch := [(result_subject(r.key), r) for r in self._unconfirmed]:
            await self._send(publisher, js, [each for each in batch if not _is_of_book(each[0])])
            if of_books := [each for each in batch if _is_of_book(each[0])]:
                if not self._has_risk_stream:
                    await book_stream(js, self._endpoint, RISK_STREAM)
                    self._has_risk_stream = True
                await self._send(publisher, js, of_books)
                await self._send(publisher, js, self._takeovers(of_books))
            del self._unconfirmed[: len(batch)]
        self._backoff.reset()
        self.link.last_message = time.time()
        self.link.report("up")
        self._due.clear()
        self._drained.set()

    async def _send(self, publisher: StreamPublisher, js: JetStreamContext, batch: _Wave) -> None:
        for wave in waves(batch):
            # Asked first, since plain subscribers hear even a message that is not stored.
            await together(self._learn(js, s) for s, _ in wave if s not in self._last)
            while wave := self._news(wave):
                wave = await self._store(publisher, js, wave)

    def _takeovers(self, of_books: _Wave) -> _Wave:
        """Start each book again whose latest result lost to another folder's higher revision.

        Its new positions would otherwise go unpublished until the next row.
        """
        again: _Wave = []
        for subject, result in dict(of_books).items():
            last = self._last.get(subject, _Last())
            is_rival = last.foreign is not None and last.time == result.time
            if is_rival and _content(result.payload) != last.foreign:
                again += [(subject, result._replace(payload=b"")), (subject, result)]
        return again

    def _news(self, wave: _Wave) -> _Wave:
        """The results that are newer than the last known on their subjects, and the removals."""
        news = []
        for subject, result in wave:
            last = self._last[subject]
            if (result.time, result.revision) > last[1:3] if result.payload else last.is_result:
                news.append((subject, result))
            elif not result.payload:
                del self._last[subject]
        if len(news) < len(wave) and not self._has_skipped:
            self._has_skipped = True
            log.info("sink %s already has some results; only newer ones are sent", self.link.name)
        return news

    async def _store(self, publisher: StreamPublisher, js: JetStreamContext, wave: _Wave) -> _Wave:
        """Returns the results whose subjects had moved on, now that we know where to."""
        receipts = await publisher.send([(s, r.payload, self._headers(s)) for s, r in wave])
        refused = []
        for (subject, result), receipt in zip(wave, receipts, strict=True):
            if receipt.error:
                refused.append((subject, result, receipt.error))
            elif result.payload:
                self._last[subject] = _Last(receipt.seq, result.time, result.revision)
            else:
                del self._last[subject]
        await together(self._catch_up(js, subject, refusal) for subject, _, refusal in refused)
        return [(subject, result) for subject, result, _ in refused]

    def _headers(self, subject: str) -> dict[str, str]:
        headers = {_EXPECTED: str(self._last[subject].sequence)}
        if _is_of_book(subject):
            headers[_WRITER] = self._writer
        return headers

    async def _catch_up(self, js: JetStreamContext, subject: str, refusal: ServerError) -> None:
        if refusal.err_code not in _NOT_AS_EXPECTED:
            raise refusal.error()
        expected = self._last[subject].sequence
        await self._learn(js, subject)
        if self._last[subject].sequence == expected:
            raise refusal.error()  # Trying again at once would only spin.

    async def _learn(self, js: JetStreamContext, subject: str) -> None:
        self._last[subject] = await _read_last(js, subject, self._writer)


def _is_of_book(subject: str) -> bool:
    return subject.startswith(f"{RISK}.")


def _content(payload: bytes) -> dict[str, Any]:
    return msgspec.json.decode(payload, type=dict[str, Any]) | {"revision": None}


async def _read_last(js: JetStreamContext, subject: str, writer: str) -> _Last:
    is_of_book = _is_of_book(subject)
    try:
        message = await js.get_last_msg(RISK_STREAM if is_of_book else RESULT_STREAM, subject)
    except NotFoundError:
        return _Last()
    payload = message.data or b""
    is_foreign = is_of_book and (message.headers or {}).get(_WRITER) != writer
    try:
        stamp = msgspec.json.decode(payload, type=_Stamp)
        moment = (stamp.time - EPOCH) // MICROSECOND if stamp.time else EARLIEST_TIME
        foreign = _content(payload) if is_foreign else None
        return _Last(message.seq or 0, moment, stamp.revision, foreign)
    except msgspec.DecodeError, ValueError, TypeError, RecursionError:  # It is not a result.
        return _Last(message.seq or 0)
