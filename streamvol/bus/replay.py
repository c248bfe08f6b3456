"""Playing recorded bars as a live feed."""

import asyncio
import math
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from typing import Any

import msgspec
import numpy as np

from streamvol.bus.links.endpoint import Endpoint, prepare_endpoint
from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.settings.tables import SinkSettings
from streamvol.bus.settings.topics import BARS_PREFIX, check_topic, series_topic
from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.extras import require
from streamvol.common.progress import Advance, ignore_progress
from streamvol.data.bars import NO_SPLIT, PRICE_FIELDS, Bars, SeriesKey, format_time
from streamvol.data.intervals import TRADES
from streamvol.data.trades import NO_ID, SIGNED_QUOTE, unpacked
lazy from streamvol.bus.mqtt.connection import MqttConnection, OlderBrokerError
lazy from streamvol.bus.mqtt.publisher import Publisher
lazy from streamvol.bus.mqtt.session import Session, client_id
lazy from streamvol.bus.nats.feed import bar_sender

BATCH = 1000

# Publishes encoded bars in order, and returns once the broker has confirmed them.
Send = Callable[[list[tuple[SeriesKey, bytes]]], Awaitable[None]]


def in_time_order(bars: Bars) -> Bars:
    """Interleave the series, as a market would."""
    return bars[np.argsort(bars.rows["time"], kind="stable")]


def as_messages(bars: Bars) -> list[dict[str, Any]]:
    """Write bars or trades in our own JSON form, without the fields that they lack."""
    messages = []
    of_trades = np.array([key.interval == TRADES for key in bars.keys], bool)[bars.rows["series"]]
    columns = unpacked(bars.rows[of_trades])
    trades = zip(columns.price.tolist(), columns.size.tolist(), columns.id.tolist(), strict=True)
    rows = bars.rows[["series", "time", *PRICE_FIELDS, "split"]].tolist()
    for series, start, *prices, split in rows:
        symbol, interval = bars.keys[series]
        message = {"symbol": symbol, "interval": interval, "time": format_time(start)}
        named = dict(zip(PRICE_FIELDS, prices, strict=True))
        if split != NO_SPLIT:
            named["split"] = split
        if interval == TRADES:
            del message["interval"]
            # An id that was not a number goes as its digest, which tells repeats just as well.
            price, size, number = next(trades)
            size = math.nan if size == SIGNED_QUOTE else size
            named = {"price": price, "size": size, "id": math.nan if number == NO_ID else number}
        messages.append(message | {k: value for k, value in named.items() if math.isfinite(value)})
    return messages


async def paced(bars: Bars, rate: float | None) -> AsyncIterator[Bars]:
    """Batches, as they fall due at `rate` bars a second, or at once with no rate."""
    began, sent = time.monotonic(), 0
    while sent < len(bars):
        count = BATCH
        await asyncio.sleep(began + sent / rate - time.monotonic() if rate else 0)
        if rate:
            count = int(min(max((time.monotonic() - began) * rate + 1 - sent, 1), BATCH))
        yield bars[sent : sent + count]
        sent += count


async def frames(bars: Bars, rate: float | None) -> AsyncIterator[bytes]:
    """Websocket frames, each an array of bars."""
    async for batch in paced(bars, rate):
        yield msgspec.json.encode(as_messages(batch))


def broker_endpoint(settings: SinkSettings) -> Endpoint:
    endpoint = prepare_endpoint(settings)
    if endpoint.address.protocol == "websocket":
        raise InputError("url: must be a broker's; to be a websocket feed, use --serve")
    if endpoint.address.protocol == "nats":
        require("nats", "nats", "nats://")
        if endpoint.address.topic:
            raise InputError("url: nats:// takes no path here; the server picks each partition")
    check_topic(endpoint.address.topic or BARS_PREFIX, "url")
    return endpoint


async def play_to_broker(
    bars: Bars, endpoint: Endpoint, rate: float | None, advance: Advance = ignore_progress
) -> None:
    """Publish each bar as a message of its own. An outage ends it, since someone is waiting."""
    sent = 0
    try:
        async with _sender(endpoint) as send:
            async for batch in paced(bars, rate):
                keys = [batch.keys[series] for series in batch.rows["series"].tolist()]
                await send(
                    list(zip(keys, map(msgspec.json.encode, as_messages(batch)), strict=True))
                )
                sent += len(batch)
                advance(len(batch))
    except OutageError as outage:
        so_far = f", after {sent:,} of {len(bars):,} bars" if sent else ""
        cause = endpoint.redact(str(outage))
        raise StreamvolError(f"{endpoint.address.origin}: {cause}{so_far}") from None


def _sender(endpoint: Endpoint) -> AbstractAsyncContextManager[Send]:
    if endpoint.address.is_pipe:
        return nullcontext(_print_lines)
    if endpoint.address.protocol == "nats":
        return bar_sender(endpoint)
    return _mqtt_sender(endpoint)


async def _print_lines(bars: list[tuple[SeriesKey, bytes]]) -> None:
    sys.stdout.buffer.writelines(payload + b"\n" for _, payload in bars)
    sys.stdout.buffer.flush()


@asynccontextmanager
async def _mqtt_sender(endpoint: Endpoint) -> AsyncIterator[Send]:
    prefix = endpoint.address.topic or BARS_PREFIX
    session = Session(client_id(None, "replay"))
    async with AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(MqttConnection(endpoint, session).opened())
        except OlderBrokerError:
            connection = await stack.enter_async_context(MqttConnection(endpoint, session).opened())
        publisher = Publisher(connection)
        yield lambda bars: publisher.send_all(
            ((series_topic(prefix, key), payload) for key, payload in bars), retain=False
        )
