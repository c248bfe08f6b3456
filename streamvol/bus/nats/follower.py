"""Following a stream for as long as one connection lasts, with nothing left on the server."""

import asyncio
from contextlib import suppress

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api

from streamvol.bus.nats.layout import jetstream
from streamvol.bus.nats.push import Arrival, PushReceiver, heartbeat_seconds


class Follower:
    def __init__(self, client: Client, stream: str, keepalive: float) -> None:
        self._client, self._stream = client, stream
        self._heartbeat = heartbeat_seconds(keepalive)
        self._inbox = asyncio.Queue[Arrival]()
        self._receivers: list[PushReceiver] = []

    async def follow(self, subject: str, policy: api.DeliverPolicy) -> None:
        """Add the messages on a subject, which may have wildcards."""
        receiver = PushReceiver(f"stream {self._stream}", self._heartbeat, self._inbox)
        subscription = await self._client.subscribe(self._client.new_inbox(), cb=receiver.receive)
        config = api.ConsumerConfig(
            # With a name, the request shows the subject, which an access list can then restrict.
            name=subscription.subject.rpartition(".")[2],
            filter_subject=subject,
            deliver_subject=subscription.subject,
            deliver_policy=policy,
            ack_policy=api.AckPolicy.NONE,
            flow_control=True,
            idle_heartbeat=self._heartbeat,
            num_replicas=1,
            mem_storage=True,
        )
        await jetstream(self._client).add_consumer(self._stream, config)
        self._receivers.append(receiver)

    async def next(self) -> Msg | None:
        """Give the next message, or None after a heartbeat's time without one."""
        while True:
            for receiver in self._receivers:
                receiver.check_alive()
            arrival = None
            with suppress(TimeoutError):
                async with asyncio.timeout(self._heartbeat):
                    arrival = await self._inbox.get()
            if arrival is None or arrival.message is not None:
                return arrival and arrival.message
            await self._client.publish(arrival.reply)
