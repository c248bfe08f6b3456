"""Warming series from files, before live bars count."""

import hashlib
import logging
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from streamvol.engine.bars import Bars
from streamvol.engine.ordering import Verdict, refusals
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from streamvol.service.flow.clock_guard import too_far_ahead
from streamvol.service.flow.encoding import outgoing
from streamvol.service.flow.outbox import News
from streamvol.service.parts import Parts
from streamvol.service.state.journal import Kind

log = logging.getLogger("streamvol")

_BATCH = 16_384
_NOTE = "history"
_MOST_SUMMARIES = 50


async def load_history(parts: Parts, files: list[str]) -> None:
    """Bars that the state already has are passed over, and so are files that it has read."""
    reading, worker = parts.settings.reading, parts.worker
    stamp = await worker.call(partial(_stamp, files, reading))
    if stamp and stamp == await worker.call(partial(parts.ledger.journal.note, _NOTE)):
        log.info("history: the files are unchanged since they were loaded")
        return
    stream = await worker.call(partial(stream_prices, files, reading, _BATCH))
    for place, summary in enumerate(stream.summaries):
        log.log(logging.INFO if place < _MOST_SUMMARIES else logging.DEBUG, "history: %s", summary)
    if len(stream.summaries) > _MOST_SUMMARIES:
        log.info("history: --log-level debug shows how each of the other files was read")
    await warm_up(parts, stream, stamp)


async def warm_up(parts: Parts, batches: Iterable[Bars], stamp: str = "") -> None:
    """Take bars that are not news, then publish the latest result of each of their series."""
    ledger, worker, remaining = parts.ledger, parts.worker, iter(batches)
    slots: set[int] = set()
    known = 0
    while (bars := await worker.call(partial(next, remaining, None))) is not None:
        bars = _without_future(bars, parts.settings.limits.future_seconds)
        # A file is older than what the feed has said, so it corrects nothing.
        results, verdicts = await worker.call(partial(ledger.engine.process, bars, False))
        if results:
            stop = await worker.persist(partial(ledger.record, results, Kind.HISTORY))
            for outbox in parts.outboxes:
                outbox.pass_over(stop)
            parts.overview.note(results, live=False)
        parts.tally.history_bars += len(results)
        slots.update(ledger.engine.table.slots.get(key, -1) for key in bars.keys)
        seen = np.isin(verdicts, (Verdict.LATE, Verdict.DUPLICATE))
        known += int(seen.sum())
        for refusal in islice(refusals(bars[~seen], verdicts[~seen]), 5):
            log.warning("history: left out (%s): %s", refusal.reason, refusal.detail)
        if ledger.is_due(parts.settings.archive.roll_seconds, busy=True):
            await worker.persist(ledger.seal)

    latest = await worker.call(ledger.latest)
    if latest := latest[np.isin(latest.rows["series"], list(slots))]:
        announce = partial(ledger.record, latest, Kind.ANNOUNCEMENT, **{_NOTE: stamp})
        stop = await worker.persist(announce)
        parts.publish(News(stop, await worker.call(partial(outgoing, latest)), ()), live=False)
    await worker.persist(ledger.seal)
    log.info(
        "history: took %s bars of %s series%s",
        *(f"{count:,}" for count in (parts.tally.history_bars, len(latest))),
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
