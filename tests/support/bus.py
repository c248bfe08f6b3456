"""Running one source or sink, with a stand-in for the daemon."""

import asyncio
import contextlib

from streamvol.bus.connect import open_sinks, open_sources, prepare_sinks, prepare_sources
from streamvol.bus.settings.tables import SinkSettings, SourceSettings
from streamvol.common.typed_toml import convert
from tests.support.waiting import eventually

QUICK = {"reconnect_delay": 0.02}


def bar(number, **fields):
    """A one-minute bar of ours, whose close tells which it is."""
    time = 1_700_000_040 + 60 * number
    return {"symbol": "A", "interval": "1m", "time": time, "close": 100 + number} | fields


def source_settings(**table):
    return convert(table, SourceSettings, "settings")


class Running:
    def __init__(self, part):
        self.part, self.link = part, part.link
        self.deliveries = []
        self.acknowledging = True
        self.has_room = asyncio.Event()
        self.has_room.set()
        self.task = None

    @property
    def bars(self):
        return [bar for delivery in self.deliveries for bar in delivery.bars]

    @property
    def closes(self):
        return [bar.close for bar in self.bars]

    @property
    def holdings(self):
        return [each for delivery in self.deliveries for each in delivery.holdings]

    @property
    def rejections(self):
        return [rejection for delivery in self.deliveries for rejection in delivery.rejections]

    async def deliver(self, delivery):
        await self.has_room.wait()
        self.deliveries.append(delivery)
        if self.acknowledging and delivery.acknowledge:
            delivery.acknowledge()

    async def until(self, condition, what="the condition"):
        await eventually(lambda: self.task.done() or condition(), what, timeout=30)
        assert not self.task.done(), self.task.exception()

    async def state(self, state, detail=""):
        await self.until(lambda: self.link.state == state and detail in self.link.detail, state)

    async def has_bars(self, count):
        await self.until(lambda: len(self.bars) >= count, f"{count} bars")

    @contextlib.asynccontextmanager
    async def run(self, work):
        self.task = asyncio.create_task(work)
        try:
            yield self
        finally:
            self.task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self.task


def running_source(identity=None, *memory, **table):
    (source,) = open_sources(prepare_sources([source_settings(**QUICK | table)]), identity, *memory)
    running = Running(source)
    return running.run(source.run(running.deliver))


def running_sink(identity=None, **table):
    (sink,) = open_sinks(
        prepare_sinks([convert(QUICK | table, SinkSettings, "settings")]), identity
    )
    return Running(sink).run(sink.run())
