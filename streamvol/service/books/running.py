"""The daemon's books. They hear of each commit, and compute on a thread beside the bars."""

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress

from streamvol.books.risk import compile_book_kernels
from streamvol.data.bars import compacted
from streamvol.data.book_message import BookKey
from streamvol.data.results import Results
from streamvol.service.books.commands import Publish
from streamvol.service.books.holdings import WantedHoldings
from streamvol.service.books.running_book import RunningBook
from streamvol.service.committed import Committed
from streamvol.service.flow.writer import Writer
from streamvol.service.publish.latest_books import LatestBooks
from streamvol.service.settings.books import BookSettings
from streamvol.service.status.rejections import Rejections

_PAUSE_SECONDS = 0.02  # Between two looks at the books, so that bars that trickle in gather.


class Books:
    def __init__(self, writer: Writer, latest: LatestBooks, rejections: Rejections) -> None:
        self.latest, self._writer = latest, writer
        self._books: dict[str, RunningBook] = {}
        self._woken = asyncio.Event()
        self.is_started = self._is_closed = False
        self._turn = asyncio.Lock()  # Held while any book is in use on a thread.
        self.holdings = WantedHoldings(writer, rejections, self._woken.set)

    async def prepare(self, settings: Sequence[BookSettings]) -> None:
        """Name the members to the store, before it computes any series under new settings."""
        members = self.holdings.members(settings)
        await self._writer.call(lambda store: store.keep_for_books(members, bool(settings)))

    async def apply(self, settings: Sequence[BookSettings]) -> None:
        """Run these books, each from where it was."""
        if settings:
            await asyncio.to_thread(compile_book_kernels)
        async with self._turn:
            for name in await self.holdings.apply(settings):
                self._books.pop(name, None)
            for each in settings:
                if each.name not in self._books:
                    self._books[each.name], last = await RunningBook.opened(self._writer, each)
                    self.latest.recall(BookKey(each.name), last)
                self._books[each.name].set_limit(each.limit)
        self.is_started = True
        self._woken.set()

    def on_commit(self, event: Committed) -> None:
        if not self._books:
            return
        stored = event.stored
        runs = [_with_own_keys(run) for run in stored.results if run]
        changed = {*stored.recomputed, *stored.removed}
        for each in self._books.values():
            if each.hear(runs, changed, is_live=event.live is not None):
                self._woken.set()

    async def run(self) -> None:
        """Keep the books up to date, and once more after `close`."""
        while not self._is_closed:
            self._woken.clear()
            await self.catch_up()
            await asyncio.sleep(_PAUSE_SECONDS)
            seconds = min((each.due_in() for each in self._books.values()), default=math.inf)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if seconds == math.inf else seconds):
                    await self._woken.wait()
        await self.catch_up(at_once=True)

    def close(self) -> None:
        self._is_closed = True
        self._woken.set()

    async def catch_up(self, at_once: bool = False, is_end: bool = False) -> None:
        """Publish what is ready. At the end of the input, no bar is waited for."""
        async with self._turn:
            await self._catch_up(list(self._books), at_once, is_end)

    async def copy_of(self, name: str) -> RunningBook | None:
        """Give a book as it is now, to try other holdings on."""
        async with self._turn:
            if name not in self._books:
                return None
            await self._catch_up([name], at_once=False, is_end=False)
            return await self._books[name].copy()

    async def _catch_up(self, names: Sequence[str], at_once: bool, is_end: bool) -> None:
        done = list[Publish]()
        for name in names:
            book, requests = self._books[name], self.holdings.requests[name]
            if requests or at_once or book.due_in() <= 0:
                done.append(await book.step(requests, at_once, is_end))
        if notes := [note for each in done for note in each.notes]:
            records = [record for each in done for record in each.records]
            await self._writer.commit(Publish(records, notes))


def _with_own_keys(results: Results) -> Results:
    """The engine's keys go on changing while a book waits for its turn."""
    keys, rows = compacted(results.keys, results.rows)
    return Results(keys, results.layout, rows, results.values)
