"""Results to JetStream: each stored once, and in order on its series' subject.

A result is stored only if the subject's last message is the one that this daemon expects. So a
daemon that rebuilds a partition, or repeats itself after a crash, never puts an old result after
a newer one. Message ids could not promise that, since the server forgets them in minutes.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple

import msgspec
from nats.js import JetStreamContext
from nats.js.errors import APIError, NotFoundError

from streamvol.bus.backoff import Backoff
from streamvol.bus.base import Link, Outgoing
from streamvol.bus.endpoint import Endpoint
from streamvol.bus.nats.connection import connected, in_order_by_subject
from streamvol.bus.nats.layout import RESULT_STREAM, jetstream, stored_partitions
from streamvol.bus.nats.subjects import RESULTS, subject_of
from streamvol.bus.reconnect import keep_connected
from streamvol.engine.bars import EARLIEST_TIME, EPOCH, MICROSECOND

log = logging.getLogger("streamvol")

_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_NOT_AS_EXPECTED = (10071, 10164)  # JetStream's codes for a wrong last sequence.


class _Last(NamedTuple):
    """The last message on a subject."""

    sequence: int = 0
    time: int = EARLIEST_TIME - 1
    revision: int = 0


class _Stamp(msgspec.Struct):
    time: datetime
    revision: int


_NOTHING = _Last()


class NatsSink:
    def __init__(self, name: str, endpoint: Endpoint) -> None:
        self.link = Link(name, "sink")
        self._endpoint = endpoint
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._unconfirmed: list[Outgoing] = []
        self._due, self._drained = asyncio.Event(), asyncio.Event()
        self._last: dict[str, _Last] = {}
        self._has_skipped = False

    async def run(self) -> None:
        await keep_connected(self.link, self._serve, self._backoff, self._endpoint.redact)

    async def publish(self, results: Sequence[Outgoing]) -> None:
        if results:
            self._unconfirmed += results
            self._drained.clear()
            self._due.set()
            await self._drained.wait()

    async def _serve(self) -> None:
        async with connected(self._endpoint) as client:
            js = jetstream(client)
            await stored_partitions(js, RESULT_STREAM)
            self.link.connections += 1
            self._last.clear()
            # A server that refuses results must not look healthy between the attempts.
            if not self._unconfirmed:
                self.link.report("up")
            while True:
                await self._due.wait()
                await self._drain(js)

    async def _drain(self, js: JetStreamContext) -> None:
        while batch := [(subject_of(RESULTS, r.key), r) for r in self._unconfirmed]:
            await in_order_by_subject(batch, partial(self._store, js))
            del self._unconfirmed[: len(batch)]
        self._backoff.reset()
        self.link.last_message = time.time()
        self.link.report("up")
        self._due.clear()
        self._drained.set()

    async def _store(self, js: JetStreamContext, subject: str, result: Outgoing) -> None:
        last = self._last.get(subject, _NOTHING)
        while (result.time, result.revision) > (last.time, last.revision):
            try:
                headers = {_EXPECTED: str(last.sequence)}
                stored = await js.publish(subject, result.payload, headers=headers)
            except APIError as error:
                if error.err_code not in _NOT_AS_EXPECTED:
                    raise
                expected, last = last, await _read_last(js, subject)
                if last.sequence == expected.sequence:
                    raise
                self._last[subject] = last
            else:
                self._last[subject] = _Last(stored.seq, result.time, result.revision)
                return
        if not self._has_skipped:
            self._has_skipped = True
            log.info(
                "sink %s already has results as new as these, on %s for one; "
                "only newer ones are published",
                self.link.name,
                subject,
            )


async def _read_last(js: JetStreamContext, subject: str) -> _Last:
    try:
        message = await js.get_last_msg(RESULT_STREAM, subject)
    except NotFoundError:
        return _NOTHING
    try:
        stamp = msgspec.json.decode(message.data or b"", type=_Stamp)
        return _Last(message.seq or 0, (stamp.time - EPOCH) // MICROSECOND, stamp.revision)
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError):  # It is not a result.
        return _Last(message.seq or 0)
