"""One book between the event loop, which hears of its members, and the thread that computes it."""

import asyncio
import logging
import math
import time
from collections.abc import Collection, Iterator, Sequence
from itertools import batched, groupby
from typing import NamedTuple, Self

import msgspec
import numpy as np

from streamvol.books.live import DEPTH, LiveBook, Progress, Request
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, SeriesKey
from streamvol.data.book_message import BookResult
from streamvol.data.intervals import SECOND
from streamvol.data.results import Results, joined
from streamvol.service.books.commands import Publish, publication
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.writer import Writer
from streamvol.service.settings.books import BookSettings
from streamvol.store.lookup import last_results
from streamvol.store.notes import BOOK_PROGRESS, BOOK_TIMELINE
from streamvol.store.segments import DamagedFileError
from streamvol.store.store import Store

log = logging.getLogger("streamvol")

_REVISION_SECONDS = 0.5  # After a revision, so that a burst of changes gives few revisions.
_LOADED_AT_ONCE = 2_000  # Members.
_MOST_CELLS = 1_000_000  # Rows that it has yet to publish, times its members.


class _Heard(NamedTuple):
    results: Results
    time: int
    is_live: bool


class RunningBook:
    """`hear` is for any moment. The rest is for one task at a time."""

    def __init__(self, writer: Writer, book: LiveBook, limit: float | None = None) -> None:
        self.book, self._writer, self._limit = book, writer, limit
        self._heard: list[_Heard] = []
        self._followed: set[SeriesKey] = set()
        self._changed: set[str] = set()  # Members whose past has changed, or that are gone.
        self._has_news, self._revises_at = True, 0.0

    @classmethod
    async def opened(cls, writer: Writer, settings: BookSettings) -> tuple[Self, bytes]:
        """Take up a book where it was. Give with it the payload of its last result, if any."""

        def stored(store: Store) -> tuple[LiveBook, bytes]:
            name, progress = settings.name, store.note(BOOK_PROGRESS.of(settings.name))
            if progress is None:
                return LiveBook(name, store.options, Progress(settings.interval)), b""
            payload = store.book_results.last(name, progress.key)
            last = msgspec.json.decode(payload, type=BookResult) if payload else None
            timeline = store.note(BOOK_TIMELINE.of(name)) or ()
            return LiveBook(name, store.options, progress, timeline, last), payload

        book, payload = await writer.call(stored)
        return cls(writer, book), payload

    async def copy(self) -> RunningBook:
        """Make a book that is not told of commits, and so stays as this one is now."""
        return RunningBook(self._writer, await asyncio.to_thread(self.book.copy), self._limit)

    def set_limit(self, limit: float | None) -> None:
        self._limit, self._has_news = limit, True

    def hear(self, runs: Sequence[Results], changed: Collection[SeriesKey], is_live: bool) -> bool:
        """Keep what a commit says of its members, and tell whether there is anything to do."""
        for run in runs:
            if not self._followed.isdisjoint(run.keys):
                self._heard.append(_Heard(run, now(), is_live))
        self._changed.update(key.symbol for key in self._followed.intersection(changed))
        self._has_news |= bool(self._heard or self._changed)
        return self._has_news

    def due_in(self) -> float:
        """Give the seconds until it needs a step, if it hears nothing more."""
        if self._has_news:
            return 0.0
        revises_in = self._revises_at - time.monotonic() if self.book.needs_revision else math.inf
        return min(revises_in, (self.book.wakes_at - now()) / SECOND)

    async def step(self, requests: list[Request], at_once: bool, is_end: bool) -> Publish:
        """Take the requests out of their list, bring the book up to date, and say what to store."""
        book, options = self.book, self._writer.store.options
        taken, timeline, self._has_news = requests.copy(), book.timeline, False
        changed, self._changed = self._changed, set()
        requests.clear()
        if self._is_flooded():
            changed, self._heard = set(book.members), []
        if taken or changed or book.must_refit(options):
            lacking = await asyncio.to_thread(book.refit, options, taken)
            self._followed = {SeriesKey(each, book.progress.interval) for each in book.members}
            lacking |= changed.intersection(book.members)
            for some in batched(sorted(lacking), _LOADED_AT_ONCE, strict=False):
                await self._load(some, is_history=bool(changed))
        # Rows that came after holdings which it has not seen must wait for those.
        until = requests[0].as_of if requests else LATEST_TIME
        if self._changed:  # Its rows would rest on a past that is no more.
            until = EARLIEST_TIME
        may_revise = not self._changed and (at_once or time.monotonic() >= self._revises_at)
        heard, self._heard, limit = self._heard, [], self._limit

        def compute() -> Publish:
            self._take(heard)
            found = book.step(math.inf if is_end else now(), limit, may_revise, until)
            if any(each.result.revision for each in found):
                self._revises_at = time.monotonic() + _REVISION_SECONDS
            return publication(book, found, bool(taken) or book.timeline is not timeline)

        return await asyncio.to_thread(compute)

    def _is_flooded(self) -> bool:
        """Say whether so many rows have come that it should skip to the last, by loading anew."""
        times = [each.results.rows["time"] for each in self._heard]
        rows = self.book.waiting_rows + len(np.unique(np.concatenate(times)) if times else ())
        return rows > max(DEPTH, _MOST_CELLS // max(1, len(self._followed)))

    async def _load(self, symbols: Collection[str], is_history: bool) -> None:
        """Read members from the store as of one moment, after all that was heard before it."""
        keys = {SeriesKey(symbol, self.book.progress.interval) for symbol in symbols}
        async with self._writer.turn:
            latest, runs = await self._writer.call(lambda store: store.past_of(keys))
            heard, self._heard = self._heard, []

        def load() -> None:
            self._take(heard)
            results = last_results(latest, _undamaged(runs, self.book.name), DEPTH)
            self.book.load(symbols, results, is_history)

        await asyncio.to_thread(load)

    def _take(self, heard: Sequence[_Heard]) -> None:
        for is_live, alike in groupby(heard, lambda each: each.is_live):
            runs = list(alike)
            self.book.take(_merged([each.results for each in runs]), runs[-1].time, is_live)


def _merged(runs: Sequence[Results]) -> Results:
    """Join runs that each have their own keys."""
    keys = list({key: None for run in runs for key in run.keys})
    slots = {key: slot for slot, key in enumerate(keys)}
    return runs[0] if len(runs) == 1 else joined([run.under(keys, slots) for run in runs])


def _undamaged(runs: Iterator[Results], name: str | None) -> Iterator[Results]:
    """End at a damaged file. A book that then lacks rows is flagged `short_history`."""
    try:
        yield from runs
    except DamagedFileError as error:
        log.error("the book %s cannot read all of its members' past: %s", name, error)
