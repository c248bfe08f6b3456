"""A daemon's hold on one partition: a durable consumer of its own.

No two daemons share a consumer, so a series cannot be split between them. A consumer's name starts
with its state folder's identity: a daemon that kept its disk resumes, and one with an empty disk
finds no consumer and reads all that the stream holds.

Each connection gets a new consumer, which starts where the one before was acknowledged. Were the
old one resumed, JetStream would send newer bars before it repeated those left unacknowledged, and
the daemon would drop the repeats as late.
"""

import asyncio
import hashlib
import logging
import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from streamvol.bus.links.link import Delivery, Link
from streamvol.bus.links.memory import Memory, StreamMark
from streamvol.bus.nats.layout import bar_stream, jetstream
from streamvol.bus.nats.push import Arrival, PushReceiver, numbers_in
from streamvol.bus.nats.resume import resume_after
from streamvol.common.text import printable

log = logging.getLogger("streamvol")

_PREFIX = "streamvol-"
_MONTH = 30 * 86_400.0
_PAGE = 256  # Of the server's list of consumers.


class Claimant:
    """Names the consumers of one source, in one run of the daemon, and watches its rivals'."""

    def __init__(self, identity: str | None, patience: float) -> None:
        folder = hashlib.sha256((identity or secrets.token_hex()).encode()).hexdigest()[:16]
        self.folder = f"{_PREFIX}{folder}-"
        self.run = f"{self.folder}{secrets.token_hex(4)}-"
        self.remembered_for = _MONTH if identity else 3600.0
        self._patience = patience
        self._waiting_since: dict[str, tuple[int, float]] = {}

    def succeed(self, earlier: Claimant) -> None:
        """Resume its consumers, even with no state folder to give both the same name."""
        self.folder, self.run = earlier.folder, earlier.folder + self.run.removeprefix(self.folder)

    def rivals(self, consumers: Sequence[api.ConsumerInfo]) -> list[api.ConsumerInfo]:
        return [
            info for info in consumers if info.push_bound and not info.name.startswith(self.run)
        ]

    def is_stuck(self, rival: api.ConsumerInfo) -> bool:
        """Whether it has had bars and acknowledged none, for too long.

        A server can take hours to notice a frozen daemon, or one whose machine has vanished.
        """
        position, now = _acknowledged(rival), time.monotonic()
        before, since = self._waiting_since.pop(rival.name, (None, now))
        if not rival.num_ack_pending:
            return False
        since = since if before == position else now
        self._waiting_since[rival.name] = position, since
        return now - since > self._patience


class Progress:
    """How far a source has read each partition, by its own account."""

    def __init__(self, link: Link, server: str, memory: Memory) -> None:
        self.link, self._server, self._marks, self._taken = link, server, memory.marks, memory.taken

    def mark(self, partition: int) -> StreamMark | None:
        return self._marks.get(f"{self._server} {partition}")

    def move(self, partition: int, mark: StreamMark) -> None:
        self._marks[f"{self._server} {partition}"] = mark

    def place(self, partition: int, reply: str, delivery: Delivery) -> None:
        """Say whether a message was given before. To a new consumer the server calls all new."""
        stream, (position, _, stored_at) = f"{self._server} {partition}", numbers_in(reply)
        last, mark = self._taken.get(stream), StreamMark(position, stored_at)
        if last and last.covers(mark):
            delivery.is_redelivered = True
        elif delivery.acknowledge:  # The message's last part.
            delivery.ends_at = stream, mark

    def taken(self, delivery: Delivery) -> None:
        if delivery.ends_at:
            self._taken.update([delivery.ends_at])

    def acknowledged(self, partition: int, reply: str) -> None:
        position, _, stored_at = numbers_in(reply)
        self.move(partition, StreamMark(position, stored_at))


class Terms(NamedTuple):
    window: int  # Messages that may be unacknowledged.
    heartbeat: float  # Seconds


class Consumer(PushReceiver):
    def __init__(
        self,
        client: Client,
        partition: int,
        terms: Terms,
        inbox: asyncio.Queue[Arrival],
        progress: Progress,
    ) -> None:
        super().__init__(f"partition {partition}", terms.heartbeat, inbox, partition)
        self._client, self._js = client, jetstream(client)
        self._stream, self._terms, self._progress = bar_stream(partition), terms, progress
        self._position = 0  # The latest message's number in the stream.

    async def claim(self, claimant: Claimant) -> str | None:
        """Start receiving, or else name the machine of the live daemon that holds the partition."""
        known = await consumers_of(self._js, self._stream)
        for rival in claimant.rivals(known):
            if not claimant.is_stuck(rival):
                return machine_of(rival)
            log.warning(
                "taking partition %d from the daemon on %s, which has stopped acknowledging",
                self._partition,
                machine_of(rival),
            )
            await self._delete(rival)
        earlier = [info for info in known if info.name.startswith(claimant.folder)]
        await self._find_position(max(map(_acknowledged, earlier), default=0))
        subscription = await self._client.subscribe(self._client.new_inbox(), cb=self.receive)
        await self._js.add_consumer(self._stream, self._config(claimant, subscription.subject))
        for info in earlier:
            await self._delete(info)
        # Of two daemons that start at once, at least one sees the other now.
        if rivals := claimant.rivals(await consumers_of(self._js, self._stream)):
            await subscription.unsubscribe()
            return machine_of(rivals[0])
        self._heard_at = time.monotonic()
        return None

    async def _find_position(self, acknowledged: int) -> None:
        mark = self._progress.mark(self._partition)
        self._position, has_lost = await resume_after(
            self._client, self._stream, acknowledged, mark
        )
        if has_lost:
            self._progress.link.report_loss(
                f"stream {self._stream} has lost its last messages, as after a power cut; "
                f"reading again from number {self._position + 1:,}. Any never read are gone"
            )
            if mark:
                self._progress.move(self._partition, StreamMark(self._position, mark.stored_at))

    async def _delete(self, consumer: api.ConsumerInfo) -> None:
        with suppress(NotFoundError):
            await self._js.delete_consumer(self._stream, consumer.name)

    def _config(self, claimant: Claimant, subject: str) -> api.ConsumerConfig:
        return api.ConsumerConfig(
            durable_name=claimant.run + secrets.token_hex(4),
            description=socket.gethostname(),
            deliver_subject=subject,
            deliver_policy=api.DeliverPolicy.BY_START_SEQUENCE,
            opt_start_seq=self._position + 1,
            ack_policy=api.AckPolicy.ALL,
            ack_wait=_MONTH,  # A repeat would come out of order, so a slow daemon gets none.
            max_ack_pending=self._terms.window,
            flow_control=True,
            idle_heartbeat=self._terms.heartbeat,
            inactive_threshold=claimant.remembered_for,
        )

    def _admits(self, position: int) -> bool:
        if position <= self._position:
            return False
        if missing := position - self._position - 1:
            link = self._progress.link
            text = (
                f"stream {self._stream} no longer holds {missing:,} messages that this daemon "
                "never read, so its numbers may differ from those of an unbroken run"
            )
            if self._position:
                link.report_loss(text)
            else:  # A new daemon has lost nothing that was kept for it.
                link.warn(self._stream, text)
        self._position = position
        return True


async def consumers_of(js: JetStreamContext, stream: str) -> list[api.ConsumerInfo]:
    """The daemons' consumers, living or not. Other programs may read the stream as they like."""
    found: list[api.ConsumerInfo] = []
    while True:
        page = await js.consumers_info(stream, offset=len(found))
        found += page
        if len(page) < _PAGE:
            return [info for info in found if info.name.startswith(_PREFIX)]


def machine_of(consumer: api.ConsumerInfo) -> str:
    return printable(consumer.config.description or consumer.name)


def _acknowledged(consumer: api.ConsumerInfo) -> int:
    floor = consumer.ack_floor.stream_seq if consumer.ack_floor else 0
    return max(floor, (consumer.config.opt_start_seq or 1) - 1)
