"""Warming series from files, at the start."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from streamvol.data.bars import Bars, SeriesKey, format_time
from streamvol.data.intervals import MINUTE, interval_length
from streamvol.engine.options.options import Options
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commits import Commits
from streamvol.service.history.merger import History

log = logging.getLogger("streamvol")

_BATCH = 16_384
_NOTE = "history"
_MOST_SUMMARIES = 50
# A file that ends this little ahead is more likely to show a slow clock than a wrong zone.
SLOW_CLOCK = 15 * MINUTE


class HistoryFiles:
    """`load` comes before any live bar. `finish` may take long, and runs beside them."""

    def __init__(self, history: History, commits: Commits) -> None:
        self._history, self._commits = history, commits
        self._batches: Iterable[Bars] = ()
        self._too_old: Counter[SeriesKey] = Counter()
        self._stamp = ""
        self._furthest: tuple[int, SeriesKey, int] | None = None  # A lead, its series and time.
        self._left_out = 0

    @property
    def is_finished(self) -> bool:
        return not self._too_old

    async def load(self, files: list[str], reading: ReadOptions) -> None:
        """Files that the state has already read are passed over."""
        worker, journal = self._commits.worker, self._commits.durable.journal
        options = self._commits.durable.engine.options
        self._stamp = await worker.call(partial(_stamp, files, reading, options))
        if self._stamp and self._stamp == await worker.call(partial(journal.note, _NOTE)):
            log.info("history: the files are unchanged since they were loaded")
            return
        stream = await worker.call(partial(stream_prices, files, reading, _BATCH))
        for place, summary in enumerate(stream.summaries):
            level = logging.INFO if place < _MOST_SUMMARIES else logging.DEBUG
            log.log(level, "history: %s", summary)
        if len(stream.summaries) > _MOST_SUMMARIES:
            log.info("history: --log-level debug shows how each of the other files was read")
        for key in stream.keys:
            self._commits.durable.inputs.builder.route(key)  # Raises if it cannot be built.
        await self.load_batches(stream)

    async def load_batches(self, batches: Iterable[Bars]) -> None:
        """Take the bars, then publish the latest result of each of their series."""
        self._batches = batches
        merged = await self._history.merge_all(batches, False, self._without_future)
        self._too_old.update(merged.too_old)
        self._warn_of_future()
        series = await self._history.announce(merged.keys, self._notes())
        taken, seen, older = merged.taken, merged.seen, self._too_old.total()
        log.info(
            "history: took %s bars of %s series%s%s",
            f"{taken:,}",
            f"{series:,}",
            f" from {seen:,} rows" if seen > taken + older else "",
            f", and is looking for {older:,} older ones in the archive" if older else "",
        )

    async def finish(self) -> None:
        await self._history.rewind(self._batches, self._too_old)
        self._too_old, self._batches = Counter(), ()
        await self._history.announce((), self._notes())

    def _notes(self) -> dict[str, object]:
        """Files count as read only once nothing in them is left to take."""
        return {_NOTE: "" if self._too_old or self._left_out else self._stamp}

    def _without_future(self, bars: Bars) -> Bars:
        times, moment = bars.rows["time"], now()
        if not len(bars) or times.max() <= moment:
            return bars
        lengths = np.array([interval_length(key.interval) for key in bars.keys])
        leads = times - moment - lengths[bars.rows["series"]]  # Some bear the time of their end.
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
    """Changes when the files do. Empty if that cannot be told, as for a pipe or a remote file."""
    paths = [Path(file) for file in files]
    if not all(path.is_file() for path in paths):
        return ""
    facts = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in paths]
    built = [(o.resample, o.regular_hours, o.day_ends) for o in options.variants]
    matches = [rule.match for rule in options.series]
    return hashlib.sha256(ascii((facts, reading, built, matches)).encode()).hexdigest()
