"""Warming series from files, at the start."""

import asyncio
import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from streamvol.data.bars import Bars, SeriesKey, format_time
from streamvol.data.intervals import MINUTE
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import route_for
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commands import Announce, SaveNotes
from streamvol.service.flow.writer import Writer
from streamvol.service.history.merger import Merge, Merger
from streamvol.store.notes import HISTORY_FILES, NoteUpdate

log = logging.getLogger("streamvol")

_BATCH = 16_384
_MOST_SUMMARIES = 50
# A file that ends this little ahead is more likely to show a slow clock than a wrong zone.
SLOW_CLOCK = 15 * MINUTE


class HistoryFiles:
    """At a start, `load` comes before any live bar. `finish` may be slow, and runs beside them."""

    def __init__(self, writer: Writer, merger: Merger) -> None:
        self._writer, self._merger = writer, merger
        self._unfinished: Merge | None = None
        self._stamp = ""
        self.is_over_limit = False  # Whether `limits.series` kept some of their series out.
        self._furthest: tuple[int, SeriesKey, int] | None = None  # A lead, its series and time.
        self._left_out = 0

    async def load(self, files: list[str], reading: ReadOptions) -> None:
        """Load the files, unless the state has read them already."""
        options = self._writer.store.options
        reading = reading.under(options)  # It is in the stamp, so refused bars are read again.
        self._stamp = await asyncio.to_thread(_stamp, files, reading, options)
        noted = await self._writer.call(lambda store: store.note(HISTORY_FILES))
        self.is_over_limit = noted == self._stamp_at_limit()
        if self._stamp and (noted == self._stamp or self.is_over_limit):
            log.info("history: the files are unchanged since they were loaded")
            return
        stream = await asyncio.to_thread(stream_prices, files, reading, _BATCH)
        for place, summary in enumerate(stream.summaries):
            level = logging.INFO if place < _MOST_SUMMARIES else logging.DEBUG
            log.log(level, "history: %s", summary)
        if len(stream.summaries) > _MOST_SUMMARIES:
            log.info("history: --log-level debug shows how each of the other files was read")
        for key in stream.keys:
            route_for(key.interval, options.of(key.symbol).resample)  # It raises if there is none.
        await self.load_batches(stream)

    async def load_batches(self, batches: Iterable[Bars]) -> None:
        """Take the bars, then publish the latest result of each of their series."""
        merge = self._unfinished = self._merger.begin(announce=False)
        await self._merger.take(merge, batches, self._without_future)
        self._warn_of_future()
        self.is_over_limit = merge.is_over_limit
        older = len(merge.too_old)
        series = await self._writer.commit(Announce(merge.keys, self._notes(not older)))
        log.info(
            "history: took %s bars of %s series%s%s",
            f"{merge.added:,}",
            f"{series:,}",
            f" from {merge.rows:,} rows" if merge.rows > merge.added + older else "",
            f", and is looking for {older:,} older ones in the archive" if older else "",
        )

    async def finish(self) -> None:
        """Put in the older bars. After a `CannotWriteError` it can be called again."""
        if merge := self._unfinished:
            await self._merger.finish(merge)
            self._merger.warn_of_left_out(merge)
            await self._writer.commit(SaveNotes(self._notes(is_finished=True)))
            merge.too_old.close()
            self._unfinished = None

    def _notes(self, is_finished: bool) -> list[NoteUpdate]:
        """Count the files as read only once nothing in them is left to take."""
        stamp = self._stamp_at_limit() if self.is_over_limit else self._stamp
        return [HISTORY_FILES.set(stamp if is_finished and not self._left_out else "")]

    def _stamp_at_limit(self) -> str:
        return f"{self._stamp} {self._writer.store.max_series}"

    def _without_future(self, bars: Bars) -> Bars:
        times, moment = bars.rows["time"], now()
        if not len(bars) or times.max() <= moment:
            return bars
        leads = times - moment - bars.lengths()  # Some bear the time of their end.
        series, time = bars.rows[leads.argmax()].item()[:2]
        if leads.max() > (self._furthest[0] if self._furthest else 0):
            self._furthest = int(leads.max()), bars.keys[series], time
        ahead = (leads > 0) & np.isin(bars.rows["series"], bars.rows["series"][leads > SLOW_CLOCK])
        self._left_out += int(ahead.sum())
        return bars[~ahead]

    def _warn_of_future(self) -> None:
        if self._furthest:
            _, key, time = self._furthest
            log.warning(
                "history: %s %s ends in the future, at %s%s. If its file is in local time, every "
                "bar of it has a wrong time: name the zone with --timezone. If not, this machine's "
                "clock is slow",
                *key,
                format_time(time),
                f", and {self._left_out:,} bars were left out" if self._left_out else "",
            )


def _stamp(files: list[str], reading: ReadOptions, options: Options) -> str:
    """Digest the files' sizes and times. Give nothing for a pipe or a remote file."""
    paths = [Path(file) for file in files]
    if not all(path.is_file() for path in paths):
        return ""
    facts = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in paths]
    matches = [rule.match for rule in options.series]
    return hashlib.sha256(ascii((facts, reading, options.building(), matches)).encode()).hexdigest()
