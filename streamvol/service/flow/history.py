"""Warming series from files, before live bars count."""

import hashlib
import logging
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from streamvol.engine.bars import Bars, SeriesKey
from streamvol.engine.ordering import Verdict, refusals
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from streamvol.service.flow.clock_guard import too_far_ahead
from streamvol.service.flow.encoding import outgoing
from streamvol.service.flow.fanout import Fanout
from streamvol.service.flow.outbox import News
from streamvol.service.flow.worker import Worker
from streamvol.service.state.durable_engine import DurableEngine
from streamvol.service.state.journal import Kind
from streamvol.service.status.counters import Counters

log = logging.getLogger("streamvol")

_BATCH = 16_384
_NOTE = "history"
_MOST_SUMMARIES = 50


class HistoryLoader:
    def __init__(
        self,
        durable: DurableEngine,
        worker: Worker,
        fanout: Fanout,
        counters: Counters,
        future_seconds: float,
    ) -> None:
        self._durable, self._worker, self._fanout = durable, worker, fanout
        self._counters, self._future_seconds = counters, future_seconds

    async def load_files(self, files: list[str], reading: ReadOptions) -> None:
        """Bars that the state already has are passed over, and so are files that it has read."""
        worker = self._worker
        stamp = await worker.call(partial(_stamp, files, reading))
        if stamp and stamp == await worker.call(partial(self._durable.journal.note, _NOTE)):
            log.info("history: the files are unchanged since they were loaded")
            return
        stream = await worker.call(partial(stream_prices, files, reading, _BATCH))
        for place, summary in enumerate(stream.summaries):
            log.log(
                logging.INFO if place < _MOST_SUMMARIES else logging.DEBUG, "history: %s", summary
            )
        if len(stream.summaries) > _MOST_SUMMARIES:
            log.info("history: --log-level debug shows how each of the other files was read")
        await self.load(stream, stamp)

    async def load(self, batches: Iterable[Bars], stamp: str = "") -> None:
        """Take bars that are not news, then publish the latest result of each of their series."""
        durable, worker, remaining = self._durable, self._worker, iter(batches)
        keys: set[SeriesKey] = set()
        known = 0
        while (bars := await worker.call(partial(next, remaining, None))) is not None:
            bars = _without_future(bars, self._future_seconds)
            # A file is older than what the feed has said, so it corrects nothing.
            results, verdicts = await worker.call(partial(durable.engine.process, bars, False))
            if results:
                stop = await worker.persist(partial(durable.record, results, Kind.HISTORY))
                self._fanout.pass_over(stop)
                self._fanout.note(results, live=False)
            self._counters.history_bars += len(results)
            keys.update(bars.keys)
            seen = np.isin(verdicts, (Verdict.LATE, Verdict.DUPLICATE))
            known += int(seen.sum())
            for refusal in islice(refusals(bars[~seen], verdicts[~seen]), 5):
                log.warning("history: left out (%s): %s", refusal.reason, refusal.detail)
            if durable.is_due(busy=True):
                await worker.persist(durable.seal)

        slots = [durable.engine.table.slots.get(key, -1) for key in keys]
        latest = await worker.call(durable.latest)
        if latest := latest[np.isin(latest.rows["series"], slots)]:
            announce = partial(durable.record, latest, Kind.ANNOUNCEMENT, **{_NOTE: stamp})
            stop = await worker.persist(announce)
            self._fanout.publish(
                News(stop, await worker.call(partial(outgoing, latest)), ()), live=False
            )
        await worker.persist(durable.seal)
        log.info(
            "history: took %s bars of %s series%s",
            *(f"{count:,}" for count in (self._counters.history_bars, len(latest))),
            f", and passed over {known:,} that are no later than the state's" if known else "",
        )


def _without_future(bars: Bars, allowed_seconds: float) -> Bars:
    ahead = too_far_ahead(bars, allowed_seconds)
    if ahead is None:
        return bars
    log.warning("history: left out %d bars whose times are in the future", ahead.sum())
    return bars[~ahead]


def _stamp(files: list[str], reading: ReadOptions) -> str:
    """Changes when the files do. Empty if that cannot be told, as for a pipe or a remote file."""
    paths = [Path(file) for file in files]
    if not all(path.is_file() for path in paths):
        return ""
    facts = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in paths]
    return hashlib.sha256(ascii((facts, reading)).encode()).hexdigest()
