"""The daemon's own store, writer and merger, called in turn, with no sources, sinks or port."""

import asyncio
import json
import threading
from contextlib import contextmanager
from unittest import mock

from streamvol.bus.links.link import Delivery
from streamvol.data.bars import Bars
from streamvol.engine.options.options import Options
from streamvol.service.admin.changes import SeriesChanges
from streamvol.service.admin.protocol import Import, Remove
from streamvol.service.flow.clock_guard import ClockGuard
from streamvol.service.flow.pipeline import TakeLive
from streamvol.service.flow.writer import Writer
from streamvol.service.history.merger import Merger
from streamvol.service.process.worker import Worker
from streamvol.service.status.counters import Counters
from streamvol.store.recompute import Recomputation
from streamvol.store.store import Store

SMALL = Options(iterations=300)


class Core:
    """State as a starting daemon leaves it. To close it without `write_everything` is a crash.

    Each change returns the results that it published. An empty one tells of a removal.
    """

    def __init__(
        self, folder, options=SMALL, sinks=(), rebuild=False, retention_days=None, revise_bars=60
    ):
        self.store = store = Store(folder, options, revise_bars)
        try:
            store.check(rebuild)
            store.enrol(sinks)
            store.restore(1, 1000, rebuild)
            store.set_limits(1000, 3600, retention_days)
        except BaseException:
            store.close()
            raise
        self.published, self.rejected, self.answer = [], [], None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.run(self._assemble())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        if not self._loop.is_closed():
            self.run(self._loop.shutdown_default_executor())
            self._worker.close()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self.store.close()

    def on_commit(self, event):
        self.published += [json.loads(each.payload or "{}") for each in event.messages]

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def take(self, bars, source="feed", closes=False, again=False):
        """Commit live bars as the pipeline does. With `closes`, the open bars' timers run."""
        with self._publishing() as published:
            command = TakeLive(
                [Delivery(source, list(bars), [], is_redelivered=again)], self._guard, closes
            )
            self.rejected = self.run(self.writer.commit(command)).rejected
            self.run(self.writer.write_what_is_due())
        return published

    def merge(self, bars, meanwhile=None, replace=False):
        """Import bars. `meanwhile` is called while a recomputation waits to be adopted."""
        batches = [Bars.of(sorted(bars, key=lambda bar: bar.time))]
        with self._publishing(meanwhile) as published:
            self.answer = self.run(self._changes.make(Import(replace), batches))
        return published

    def remove(self, symbol, interval=None):
        with self._publishing() as published:
            self.answer = self.run(self._changes.make(Remove([symbol], interval), ()))
        return published

    def reconfigure(self, options, meanwhile=None):
        with self._publishing(meanwhile) as published:
            self.run(self.merger.reconfigure(options))
        return published

    def recent(self, key, limit=10_000):
        return [result.to_dict() for result in self.store.recent(key, limit)]

    def owed(self, sink):
        return as_dicts(*self.store.unpublished(self.store.cursors()[sink], 10**6).to_publish)

    async def _assemble(self):
        self._worker = Worker()
        self._worker.patient = False
        self.writer, self._guard = Writer(self.store, self._worker, self), ClockGuard(3600)
        self.merger = Merger(self.writer, Counters())
        self._changes = SeriesChanges(self.writer, self.merger)

    @contextmanager
    def _publishing(self, meanwhile=None):
        published, start, compute = [], len(self.published), Recomputation.compute

        def compute_and_wait(recomputation):
            compute(recomputation)
            meanwhile()

        with mock.patch.object(
            Recomputation, "compute", compute_and_wait if meanwhile else compute
        ):
            yield published
        published += self.published[start:]


def as_dicts(*batches):
    return [message.to_dict() for results in batches for message in results.messages()]
