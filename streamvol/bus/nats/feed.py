"""Publishing bars, as a feed would."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.nats.connection import connected
from streamvol.bus.nats.publisher import StreamPublisher, waves
from streamvol.bus.nats.subjects import BARS, subject_of
from streamvol.data.bars import SeriesKey


@asynccontextmanager
async def bar_sender(
    endpoint: Endpoint,
) -> AsyncIterator[Callable[[list[tuple[SeriesKey, bytes]]], Awaitable[None]]]:
    """Yields a function that returns once JetStream has stored the encoded bars it is given."""

    async def send(bars: list[tuple[SeriesKey, bytes]]) -> None:
        for wave in waves((subject_of(BARS, key), payload) for key, payload in bars):
            for receipt in await publisher.send([(*message, None) for message in wave]):
                if receipt.error:
                    raise receipt.error.error()

    async with connected(endpoint, own_inbox=True) as client:
        publisher = await StreamPublisher(client).start()
        yield send
