"""Bars from JetStream's partitions, acknowledged only when the daemon says so."""

import asyncio
import random
from contextlib import suppress
from functools import partial

from nats.aio.client import Client
from nats.errors import ConnectionClosedError

from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Delivery, Link, Rejection, SeriesTest, Source
from streamvol.bus.links.memory import Memory
from streamvol.bus.links.reconnect import OutageError, keep_connected
from streamvol.bus.nats.connection import connected, together
from streamvol.bus.nats.consumer import Claimant, Consumer, Progress, Terms
from streamvol.bus.nats.layout import bar_stream, jetstream, stored_partitions
from streamvol.bus.nats.partitions import choose_partitions, listed
from streamvol.bus.nats.push import Arrival, heartbeat_seconds
from streamvol.bus.nats.subjects import BARS, as_published, is_partitioned, subject_of, token
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.topics import BARS_PREFIX
from streamvol.common.errors import InputError
from streamvol.common.text import printable, quoted
from streamvol.data.trades import BarOrTrade

_WINDOW = 16_384  # Unacknowledged messages, shared among the partitions.
_LEAST_WINDOW = 64
_LOOK_AGAIN = 1.0  # Seconds between looks at the partitions.
_MESSAGES_A_TURN = 500


class _Replies:
    """A connection's acknowledgements. Each covers all before it, so only the latest is sent."""

    def __init__(self, client: Client, progress: Progress) -> None:
        self._client, self._progress = client, progress
        self._latest: dict[int, str] = {}
        self._due = asyncio.Event()

    def acknowledge(self, partition: int, reply: str) -> None:
        self._latest[partition] = reply
        self._due.set()

    async def keep_sending(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            await self.send()

    async def send(self) -> None:
        while self._latest:
            partition, reply = self._latest.popitem()
            self._progress.acknowledged(partition, reply)
            await self._client.publish(reply)


class NatsSource:
    def __init__(
        self,
        name: str,
        settings: SourceSettings,
        endpoint: Endpoint,
        identity: str | None,
        memory: Memory,
    ) -> None:
        if settings.format and settings.format.close_after is not None:
            raise InputError("format.close_after: a rebuild from nats:// could not repeat a timer")
        self.link = Link(name, "source")
        self._choice = settings.partitions or "all"
        choose_partitions(self._choice)
        self._endpoint = endpoint
        self._claimant = Claimant(identity, patience=1.5 * endpoint.keepalive)
        self._progress = Progress(self.link, endpoint.address.origin, memory)
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._receiver = Receiver(self.link, settings, self._backoff, endpoint.redact)

    async def run(self, deliver: Deliver) -> None:
        serve = partial(self._serve, deliver)
        await keep_connected(self.link, serve, self._backoff, self._endpoint.redact)

    def succeed(self, earlier: Source) -> list[BarOrTrade]:
        if isinstance(earlier, NatsSource):
            self._claimant.succeed(earlier._claimant)
        return []

    def forget(self, is_gone: SeriesTest) -> None:
        self._receiver.forget(is_gone)

    async def _serve(self, deliver: Deliver) -> None:
        async with connected(self._endpoint) as client:
            count = await stored_partitions(jetstream(client), bar_stream(0))
            try:
                partitions = choose_partitions(self._choice, count)
            except InputError as error:
                raise OutageError(str(error), "refused") from None
            inbox, replies = asyncio.Queue[Arrival](), _Replies(client, self._progress)
            self._receiver.connected(resumed=False)
            try:
                await together(
                    [
                        self._hold(client, partitions, inbox),
                        self._pass_on(client, inbox, replies, deliver, count > 1),
                        replies.keep_sending(),
                    ]
                )
            finally:
                self._receiver.disconnected()
                with suppress(ConnectionClosedError):
                    await replies.send()

    async def _hold(self, client: Client, wanted: list[int], inbox: asyncio.Queue[Arrival]) -> None:
        """Take each partition as soon as no other daemon has it, and watch over those taken."""
        terms = Terms(
            max(_LEAST_WINDOW, _WINDOW // len(wanted)), heartbeat_seconds(self._endpoint.keepalive)
        )
        held: dict[int, Consumer] = {}
        while True:
            if free := [partition for partition in wanted if partition not in held]:
                rivals = {}
                for partition in free:
                    consumer = Consumer(client, partition, terms, inbox, self._progress)
                    if rival := await consumer.claim(self._claimant):
                        rivals[partition] = rival
                    else:
                        held[partition] = consumer
                self._report(rivals)
            # Jittered, so that two daemons which both gave way do not meet again.
            await asyncio.sleep(_LOOK_AGAIN * random.uniform(0.5, 1))
            for consumer in held.values():
                consumer.check_alive()
            self._receiver.check_silence()

    def _report(self, rivals: dict[int, str]) -> None:
        if not rivals:
            self._receiver.subscribed()
            return
        machines = ", ".join(sorted(set(rivals.values())))
        which = f"partition{'s' * (len(rivals) > 1)} {listed(rivals)}"
        self.link.report("refused", f"another daemon (on {machines}) holds {which}; standing by")

    async def _pass_on(
        self,
        client: Client,
        inbox: asyncio.Queue[Arrival],
        replies: _Replies,
        deliver: Deliver,
        shared: bool,
    ) -> None:
        def screen(partition: int, reply: str, subject: str, delivery: Delivery) -> None:
            self._progress.place(partition, reply, delivery)
            if shared:
                _keep_own(subject, delivery)

        async def deliver_and_note(delivery: Delivery) -> None:
            await deliver(delivery)
            self._progress.taken(delivery)  # Once queued, it is sure to be committed.

        while True:
            for _ in range(_MESSAGES_A_TURN):
                partition, message, reply = await inbox.get()
                if message is None:
                    await client.publish(reply)
                    continue
                await self._receiver.take(
                    deliver_and_note,
                    message.data,
                    "/".join([BARS_PREFIX, *as_published(message.subject)]),
                    partial(replies.acknowledge, partition, reply),
                    screen=partial(screen, partition, reply, message.subject),
                )
            await asyncio.sleep(0)


def _keep_own(subject: str, delivery: Delivery) -> None:
    """Only bars on their own symbol's subject count: others may belong to another partition."""
    own = subject.rpartition(".")[2] if is_partitioned(subject) else None
    bars, delivery.bars = delivery.bars, []
    for bar in bars:
        if token(bar.key.symbol) == own:
            delivery.bars.append(bar)
        else:
            sent_to = ".".join([BARS, *as_published(subject)])
            detail = (
                f"a bar of {quoted(bar.key.symbol)} came on {quoted(sent_to)}; to reach its "
                f"partition it needs {subject_of(BARS, bar.key)} and the server's mapping"
            )
            delivery.rejections.append(Rejection("bad_symbol", detail, printable(sent_to[:200])))
