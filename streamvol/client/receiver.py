"""Results from one target, across any number of connections."""

import asyncio
import logging
import time
from collections.abc import Callable

import msgspec

from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.reconnect import OutageError
from streamvol.client.broker import BrokerReader
from streamvol.client.inbox import Inbox, Removed
from streamvol.client.stream import StreamReader
from streamvol.client.target import Target
from streamvol.common.errors import StreamvolError
from streamvol.data.book_message import BookResult
from streamvol.data.message import SCHEMA, Result
lazy from streamvol.client.jetstream import JetStreamReader

log = logging.getLogger("streamvol.client")

# A connection that lasted this long was no mere accept and hang-up.
_STEADY_SECONDS = 5.0
_MESSAGES_A_TURN = 500


class _Versioned(msgspec.Struct):
    schema: int


_decode_version = msgspec.json.Decoder(_Versioned).decode
_UNREADABLE = (ValueError, RecursionError, msgspec.DecodeError)


class ResultReceiver[R: (Result, BookResult)]:
    """Passes repeats on. `report` is told each new trouble, and "" on each subscription.

    `forget` is told of each series or book that is removed, in its place among the results.
    """

    def __init__(
        self,
        target: Target,
        kind: type[R],
        report: Callable[[str], None],
        forget: Callable[[Removed], None],
    ) -> None:
        self._target, self._report, self._forget = target, report, forget
        self._decode: Callable[[bytes], R] = msgspec.json.Decoder(kind).decode
        self._inbox = Inbox()
        self._task: asyncio.Task[None] | None = None
        self._trouble: str | None = None
        self._taken = self._skipped = 0
        self._closed = False

    async def next(self) -> R | None:
        """The next result, or None once closed. Cancelling it loses nothing."""
        if self._task is None and not self._closed:
            self._task = asyncio.create_task(self._keep_connected(), name="streamvol subscriber")
            self._task.add_done_callback(lambda _: self._inbox.close())
        while self._task and not self._closed:
            self._taken += 1
            if self._taken % _MESSAGES_A_TURN == 0:
                await asyncio.sleep(0)  # A long backlog must not starve the caller's other tasks.
            message = await self._inbox.get()
            if message is None:
                if not self._task.cancelled():
                    self._task.result()
                break
            if not isinstance(message, bytes):
                self._forget(message)
            elif (result := self._read(message)) and self._wants(result):
                return result
        return None

    def abandon(self) -> None:
        """Begin to close, from any thread."""
        self._closed = True
        if self._task and not self._task.get_loop().is_closed():
            self._task.get_loop().call_soon_threadsafe(self._task.cancel)

    async def close(self) -> None:
        if not self._closed:
            self.abandon()
        if self._task:
            await asyncio.gather(self._task, return_exceptions=True)

    async def _keep_connected(self) -> None:
        target, backoff = self._target, Backoff()
        reader = self._reader()
        while True:
            began = time.monotonic()
            try:
                await reader.read(lambda: self._note(""))
            except OutageError as outage:
                trouble = target.endpoint.redact(str(outage))
                if outage.state == "refused":
                    raise StreamvolError(f"{target.name}: {trouble}") from None
                if self._trouble == "" and time.monotonic() - began > _STEADY_SECONDS:
                    backoff.reset()
                self._note(trouble)
                await asyncio.sleep(max(outage.retry_after, backoff.next_delay()))

    def _reader(self) -> BrokerReader | JetStreamReader | StreamReader:
        protocol = self._target.endpoint.address.protocol
        if protocol == "nats":
            return JetStreamReader(self._target, self._inbox)
        return (BrokerReader if protocol == "mqtt" else StreamReader)(self._target, self._inbox)

    def _note(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._report(trouble)

    def _wants(self, result: R) -> bool:
        if isinstance(result, BookResult):
            return result.book in (self._target.books or ())
        return self._target.symbols is None or result.symbol in self._target.symbols

    def _read(self, message: bytes) -> R | None:
        try:
            result = self._decode(message)
        except _UNREADABLE as error:
            self._check_version(_version_of(message))
            self._skip(str(error))
            return None
        self._check_version(result.schema)
        if result.time is not None and result.time.tzinfo is None:
            self._skip("its time has no offset")
            return None
        return result

    def _check_version(self, schema: int) -> None:
        """New fields keep the number. Another number means that old ones have changed."""
        if schema > SCHEMA:
            self.abandon()
            raise StreamvolError(
                f"{self._target.name}: its results have schema {schema}, "
                f"and this streamvol reads up to {SCHEMA}; upgrade it"
            )

    def _skip(self, fault: str) -> None:
        self._skipped += 1
        if str(self._skipped).rstrip("0") == "1":  # The 1st, the 10th, the 100th...
            target = self._target
            words = "%s: skipped a message that is not a result (%d so far): %s"
            log.warning(words, target.name, self._skipped, target.endpoint.redact(fault))


def _version_of(message: bytes) -> int:
    try:
        return _decode_version(message).schema
    except _UNREADABLE:
        return SCHEMA
