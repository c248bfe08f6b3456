"""Publishing bars, as a feed would."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from streamvol.bus.endpoint import Endpoint
from streamvol.bus.nats.connection import connected, in_order_by_subject
from streamvol.bus.nats.layout import jetstream
from streamvol.bus.nats.subjects import BARS, subject_of
from streamvol.engine.bars import SeriesKey


@asynccontextmanager
async def bar_sender(
    endpoint: Endpoint,
) -> AsyncIterator[Callable[[list[tuple[SeriesKey, bytes]]], Awaitable[None]]]:
    """Yields a function that returns once JetStream has stored the encoded bars it is given."""
    async with connected(endpoint) as client:
        js = jetstream(client)
        yield lambda bars: in_order_by_subject(
            ((subject_of(BARS, key), payload) for key, payload in bars), js.publish
        )
