"""Fetching what one source's series lack, each in a task of its own."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.vendor import Fetched, VendorHistory
from streamvol.bus.links.link import Link
from streamvol.data.bars import EARLIEST_TIME, Bar, Bars, SeriesKey, format_time
from streamvol.data.intervals import interval_length
from streamvol.data.results import last_versions
from streamvol.engine.building.session_hours import left_out
from streamvol.service.flow.writer import Writer
from streamvol.service.history.merger import Merger
from streamvol.service.history.vendors.coverage import Hole, TimeCoverage
from streamvol.service.history.vendors.held_bars import held_around
from streamvol.service.history.vendors.joining import Joined, joined
from streamvol.service.history.vendors.jumps import Jumps
from streamvol.store.database import CannotWriteError
from streamvol.store.segments import DamagedFileError

log = logging.getLogger("streamvol")

MOST_MISSED = 200_000  # Bars of one series, in one hole.

_AT_ONCE = 4
_LONGEST_PAUSE = {"down": 60.0, "rate": 60.0, "refused": 300.0}
_LONGEST_DELAY = 900.0
# A thin market has a hole after every few bars. After this many empty replies, its holes wait.
_FREE_TRIES = 5
_MOST_NAMED, _NAMING_SECONDS = 20, 3600.0


@dataclass(eq=False)
class Followed:
    key: SeriesKey
    symbol: str  # As the vendor has it.
    coverage: TimeCoverage
    warm_bars: int
    jumps: Jumps | None  # None for a series that can have no split.
    # For parts: the days that they build. The vendor's own days go in first, and so are kept.
    after: Followed | None = None
    asked: asyncio.Event = field(default_factory=asyncio.Event)
    # Tries in a row that failed, that were too early for the vendor, and that found no bar.
    failures: int = 0
    too_early: int = 0
    empty_replies: int = 0
    task: asyncio.Task[None] | None = None  # While it is being fetched.
    wake: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def delay(self) -> float:
        tries = max(self.failures, self.too_early, self.empty_replies - _FREE_TRIES)
        return min(2.0 ** min(tries, 20), _LONGEST_DELAY) if tries > 0 else 0.0

    @property
    def whole_until(self) -> int:
        """A restart must look again from here."""
        return min([self.coverage.whole_until, *(self.jumps.times if self.jumps else ())])

    def saw(self, start: int, close: float, split: float) -> bool:
        """Take a live bar, and say whether the vendor must be asked."""
        must_ask = self.coverage.saw(start)
        if self.jumps and self.jumps.saw(start, close, split):
            must_ask = True
            self.coverage.holes.append(Hole(start, start + 1))
            if not self.jumps.are_many:  # A rare jump does not wait with a thin market's holes.
                self.empty_replies = 0
        if must_ask:
            self.too_early = 0  # It need not wait for an older hole that is yet to be served.
            if not self.delay:
                self.wake.set()
        return must_ask


class Fetcher:
    def __init__(
        self,
        link: Link,
        vendor: VendorHistory,
        writer: Writer,
        merger: Merger,
        on_progress: Callable[[Followed], None],
    ) -> None:
        self.link, self.vendor = link, vendor
        self._writer, self._merger, self._on_progress = writer, merger, on_progress
        self.bars = self.errors = 0
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self._resume_at = self._pause = 0.0
        self._refused: dict[SeriesKey, str] = {}
        self._named, self._naming_ends = 0, 0.0

    async def fetch(self, series: Followed) -> None:
        """Fetch until the series lacks nothing."""
        try:
            while series.coverage.holes:
                if series.after and series.after.coverage.is_cold:
                    await series.after.asked.wait()
                if delay := series.delay:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(series.wake.wait(), delay)
                series.wake.clear()
                try:
                    await self._fill(series)
                except HistoryError as error:
                    self._failed(series, error)
                except (CannotWriteError, DamagedFileError) as error:
                    log.error("history of %s %s: %s; trying again later", *series.key, error)
                    series.failures += 1
        finally:
            series.task = None

    def forget(self, series: Followed) -> None:
        """Cancel its fetch. Call it only between commits, since that may be about to merge."""
        series.coverage.holes.clear()
        series.asked.set()
        if series.task:
            series.task.cancel()
        if self._refused.pop(series.key, None):
            self._show_refused()

    def withdraw_warnings(self) -> None:
        for subject in ("history", "history of symbols"):
            self.link.warn(subject, "")

    async def _fill(self, series: Followed) -> None:
        coverage, key = series.coverage, series.key
        async with self._turns:
            while (wait := self._resume_at - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            count, span, is_cold = len(coverage.holes), coverage.span(), coverage.is_cold
            most = series.warm_bars if is_cold else MOST_MISSED
            fetched = await self._ask(series, span, most)
            bars = [bar for bar in fetched.bars if span.start <= bar.time < span.end]
            news = await self._joined(series, fetched.bars, span)
            merge = self._merger.begin()
            await self._merger.take(merge, [Bars([key], news.bars)])
        with merge:
            await self._merger.finish(merge)
        self._merger.warn_of_left_out(merge)
        self.bars += len(bars)
        if merge.is_over_limit:  # It stays cold, for when there is room.
            series.failures += 2
            series.asked.set()
            return

        for start, split in news.found[["time", "split"]].tolist():
            told = "%s %s: a split of %g at %s, since the vendor's past has changed"
            log.info(told, *key, split, format_time(start))
        first, last = (bars[at].time if bars else None for at in (0, -1))
        is_cut = len(fetched.bars) == most
        # A hole that began before these bars is asked for by itself, now that the series is warm.
        covered = first if is_cold and first is not None and is_cut else EARLIEST_TIME
        if not is_cold and first is not None and (fetched.exhausted or is_cut):
            self._name_lost(key, Hole(span.start, fetched.bars[0].time), is_cut)
        coverage.answered(count, covered, fetched.finished_until, last)
        is_early, series.failures = fetched.finished_until < span.end, 0
        series.too_early = series.too_early + 1 if is_early else 0
        if merge.added or merge.parts or len(merge.too_old):
            series.empty_replies = 0
        elif not is_early:
            series.empty_replies += 1
        series.asked.set()
        self._on_progress(series)

    async def _ask(self, series: Followed, span: Hole, most: int) -> Fetched:
        """Ask for a span, and for the held bars around it, which show the vendor's scale."""
        key, is_cold, (start, end) = series.key, span.start == EARLIEST_TIME, span
        if not is_cold and series.jumps and len(held := await held_around(self._writer, key, span)):
            start, end = min(start, int(held["time"][0])), max(end, int(held["time"][-1]) + 1)
        try:
            since = None if is_cold else start
            fetched = await self.vendor.bars(series.symbol, key.interval, since, end, most)
        except HistoryError as error:
            if error.cause != "too_old":
                raise
            fetched = Fetched([], span.end, exhausted=True)
            self._name(key, f"nothing can be had: {error.detail}")
        self._succeeded(series)
        return fetched

    async def _joined(self, series: Followed, fetched: Sequence[Bar], span: Hole) -> Joined:
        """Put the bars of a span on the series' own scale, and note the jumps that remain."""
        key, theirs = series.key, Bars.of(fetched).rows
        is_wanted = (theirs["time"] >= span.start) & (theirs["time"] < span.end)
        if series.jumps is None:
            return Joined(theirs[is_wanted], theirs[:0])
        if span.start == EARLIEST_TIME:
            span = Hole(fetched[0].time if fetched else span.end, span.end)
        # A split on a bar that is left out would be lost with it.
        is_wanted &= ~left_out([key], theirs, self._writer.store.options)
        held = await held_around(self._writer, key, span)
        news = joined(held, theirs, is_wanted, interval_length(key.interval))
        # A live correction may get in before a held bar's split, so its jump stays until it is seen
        # to have one.
        series.jumps.look_at(last_versions(np.concatenate([news.bars, held])), span)
        return news

    def _succeeded(self, series: Followed) -> None:
        if self._pause:
            log.info("source %s: its history can be had again", self.link.name)
        self._pause = 0.0
        self.link.warn("history", "")
        if self._refused.pop(series.key, None):
            self._show_refused()

    def _failed(self, series: Followed, error: HistoryError) -> None:
        self.errors += 1
        if error.symbol_only:
            series.failures += 2
            series.asked.set()
            if series.key not in self._refused:
                self._refused[series.key] = error.detail
                self._name(
                    series.key, f"it cannot be had, and is tried again later: {error.detail}"
                )
                self._show_refused()
            return
        now = time.monotonic()
        if now >= self._resume_at:  # Requests that were under way together count once.
            self._pause = min(max(2 * self._pause, 1.0), _LONGEST_PAUSE[error.cause])
        self._resume_at = max(self._resume_at, now + max(self._pause, error.retry_after))
        self.link.warn(
            "history",
            f"its history cannot be had: {error.detail}; live bars go on, and it is tried again",
        )

    def _show_refused(self) -> None:
        """Each has had its line in the log."""
        self.link.warnings.pop("history of symbols", None)
        for key, detail in self._refused.items():
            more = f" and {len(self._refused) - 1:,} more" if len(self._refused) > 1 else ""
            text = f"no history for {key.symbol}{more}: {detail}"
            self.link.warnings["history of symbols"] = text
            break

    def _name_lost(self, key: SeriesKey, hole: Hole, is_our_limit: bool) -> None:
        if hole.end - hole.start >= interval_length(key.interval):
            why = f"at most {MOST_MISSED:,} are fetched" if is_our_limit else "the vendor has none"
            span = f"from {format_time(hole.start)} to {format_time(hole.end)}"
            self._name(key, f"the bars {span} stay missing, since {why}")

    def _name(self, key: SeriesKey, text: str) -> None:
        if (now := time.monotonic()) >= self._naming_ends:
            self._named, self._naming_ends = 0, now + _NAMING_SECONDS
        self._named += 1
        level = logging.WARNING if self._named <= _MOST_NAMED else logging.DEBUG
        log.log(level, "history of %s %s: %s", *key, text)
        if self._named == _MOST_NAMED:
            log.warning("history of %s: --log-level debug names any further series", self.link.name)
