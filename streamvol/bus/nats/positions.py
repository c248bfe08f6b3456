"""Positions from JetStream. Unlike bars they are not shared out: every daemon reads them all.

Each connection reads all that the stream keeps. Of what was there already, it gives each book's
last good message, with its place in the stream, by which the daemon knows one that it has had.
So the server holds no cursor that a kill, or a copied state folder, could put out of step.
"""

from functools import partial

from nats.aio.msg import Msg
from nats.js import api

from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Delivery, Link, SeriesTest, Source
from streamvol.bus.links.memory import Memory, StreamMark
from streamvol.bus.links.reconnect import keep_connected
from streamvol.bus.nats.connection import connected
from streamvol.bus.nats.follower import Follower
from streamvol.bus.nats.layout import POSITION_STREAM, book_stream, jetstream
from streamvol.bus.nats.push import numbers_in
from streamvol.bus.nats.subjects import POSITIONS
from streamvol.bus.settings.tables import SourceSettings
from streamvol.data.trades import BarOrTrade


class NatsPositionsSource:
    def __init__(
        self, name: str, settings: SourceSettings, endpoint: Endpoint, memory: Memory
    ) -> None:
        self.link = Link(name, "source")
        self._endpoint, self._marks = endpoint, memory.marks
        self._stream = f"{endpoint.address.origin} {POSITIONS}"
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._receiver = Receiver(self.link, settings, self._backoff, endpoint.redact)

    async def run(self, deliver: Deliver) -> None:
        serve = partial(self._serve, deliver)
        await keep_connected(self.link, serve, self._backoff, self._endpoint.redact)

    def succeed(self, earlier: Source) -> list[BarOrTrade]:
        return []

    def forget(self, is_gone: SeriesTest) -> None:
        """It holds nothing of any series."""

    async def _serve(self, deliver: Deliver) -> None:
        async with connected(self._endpoint) as client:
            state = (await book_stream(jetstream(client), self._endpoint, POSITION_STREAM)).state
            follower = Follower(client, POSITION_STREAM, self._endpoint.keepalive)
            await follower.follow(f"{POSITIONS}.>", api.DeliverPolicy.ALL)
            self._receiver.connected()
            try:
                if state.messages:
                    await self._catch_up(follower, state.last_seq, deliver)
                self._receiver.subscribed()
                while True:
                    if message := await follower.next():
                        self._marks[self._stream] = await self._take(message, deliver)
            finally:
                self._receiver.disconnected()

    async def _catch_up(self, follower: Follower, last_number: int, deliver: Deliver) -> None:
        """Deliver each book's last good message up to a number, and the bad ones that are news."""
        read_before, last_good = self._marks.get(self._stream), dict[str, Delivery]()

        async def sort_out(delivery: Delivery) -> None:
            for each in delivery.holdings:
                last_good[each.book] = delivery
            if delivery.rejections and not delivery.is_redelivered:
                await deliver(delivery)

        while message := await follower.next():
            mark = await self._take(message, sort_out, read_before)
            if not (read_before and read_before.covers(mark)):
                self._marks[self._stream] = mark
            if mark.number >= last_number:
                break
        for delivery in last_good.values():
            delivery.is_retained = True
            await deliver(delivery)

    async def _take(
        self, message: Msg, deliver: Deliver, read_before: StreamMark | None = None
    ) -> StreamMark:
        number, _, stored_at = numbers_in(message.reply)
        mark = StreamMark(number, stored_at)

        def place(delivery: Delivery) -> None:
            delivery.ends_at = self._stream, mark
            delivery.is_redelivered = read_before is not None and read_before.covers(mark)

        # As a topic, in which a slash that is part of the name must not start a level.
        book = message.subject.removeprefix(f"{POSITIONS}.").replace("/", "%2F")
        await self._receiver.take(deliver, message.data, f"{POSITIONS}/{book}", screen=place)
        return mark
