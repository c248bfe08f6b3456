"""What each book is meant to hold: the latest word of the settings or of a message, on disk."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from streamvol.books.live import Request
from streamvol.bus.links.link import Delivery, Rejection
from streamvol.common.text import quoted, suggestion
from streamvol.data.bars import SeriesKey
from streamvol.data.holdings import BAD_POSITIONS
from streamvol.service.books.commands import Hold, Replacement, removal
from streamvol.service.books.repeats import ReceivedPositions
from streamvol.service.flow.writer import Writer
from streamvol.service.settings.books import BookSettings
from streamvol.service.status.rejections import Rejections
from streamvol.store.notes import BOOK_PROGRESS, BOOK_RECEIVED, BOOK_WANTED, Wanted

log = logging.getLogger("streamvol")


class WantedHoldings:
    """It never waits for a book's computation, so positions cannot hold up the bars behind them."""

    def __init__(
        self, writer: Writer, rejections: Rejections, on_change: Callable[[], None]
    ) -> None:
        self._writer, self._rejections, self._on_change = writer, rejections, on_change
        self.settings: dict[str, BookSettings] = {}
        self.wanted: dict[str, Wanted] = dict(writer.store.notes(BOOK_WANTED))
        # Those that a book has yet to take, oldest first.
        self.requests: defaultdict[str, list[Request]] = defaultdict(list)
        stored = dict(writer.store.notes(BOOK_PROGRESS))
        self._intervals = {name: each.interval for name, each in (stored | self.wanted).items()}
        for name, each in self.wanted.items():
            if name not in stored or stored[name].request < each.request.number:
                self.requests[name].append(each.request)
        self._received = ReceivedPositions(writer.store.notes(BOOK_RECEIVED))
        self._turn = asyncio.Lock()

    def members(self, books: Sequence[BookSettings] = ()) -> set[SeriesKey]:
        """List the series that are held, and those that these settings would hold."""
        held = [(each.interval, each.request.holdings) for each in self.wanted.values()]
        held += [(each.interval, each.holdings()) for each in books]
        return {SeriesKey(s, interval) for interval, holdings in held for s in holdings.symbols()}

    async def apply(self, books: Sequence[BookSettings]) -> list[str]:
        """Take the settings' books, and give the names of those that have ended."""
        async with self._turn:
            self.settings = {each.name: each for each in books}
            intervals = {each.name: each.interval for each in books}
            ended = [name for name, old in self._intervals.items() if intervals.get(name) != old]
            if ended:
                await self._writer.commit(removal(ended))
            for name in ended:
                log.warning("the book %s is gone from the settings, and so are its positions", name)
                self.wanted.pop(name, None)
                self.requests.pop(name, None)
            self._intervals = intervals
            await self._hold(Hold(dict(filter(None, map(self._changed, books)))))
        return ended

    async def take(self, deliveries: Sequence[Delivery]) -> None:
        """Store the holdings in some messages. Of several for one book, the last counts."""
        async with self._turn:
            replacements: dict[str, Replacement] = {}
            for delivery in deliveries:
                for message in delivery.holdings:
                    name, holdings = message
                    book, before = self.settings.get(name), self.wanted.get(name)
                    is_news = self._received.is_news(message, delivery, is_known=book is not None)
                    if book is None:
                        self._rejections.add(delivery.source, _unknown(name, self.settings))
                    elif is_news or not (before or name in replacements):  # It undoes nothing.
                        replacements[name] = Replacement(book.interval, holdings, before)
            await self._hold(Hold(replacements, self._received.notes()))

    def _changed(self, book: BookSettings) -> tuple[str, Replacement] | None:
        """Let the settings speak when they change. In between, the last message stands."""
        before, digest = self.wanted.get(book.name), book.digest()
        if digest == (before.settings_digest if before else ""):
            return None
        # Taking positions out of the settings does not undo a message.
        is_kept = before and not digest and not before.is_from_settings
        holdings = before.request.holdings if before and is_kept else book.holdings()
        return book.name, Replacement(book.interval, holdings, before, digest)

    async def _hold(self, command: Hold) -> None:
        if not (command.replacements or command.notes):
            return
        for name, wanted in (await self._writer.commit(command)).items():
            self.wanted[name], waiting = wanted, self.requests[name]
            if waiting and waiting[-1].as_of == wanted.request.as_of:
                waiting.pop()  # No row can have come between the two.
            waiting.append(wanted.request)
        self._on_change()


def _unknown(name: str, books: Mapping[str, BookSettings]) -> Rejection:
    advice = suggestion(name, books) if books else "add a [[books]] table for it"
    return Rejection(BAD_POSITIONS, f"the settings have no book {quoted(name)}; {advice}", "")
