"""The routes of books: their latest results, their history, and a what-if."""

import asyncio
import re
from collections.abc import Callable
from functools import partial
from http import HTTPStatus

from streamvol.books.live import LiveBook, Progress, Request
from streamvol.books.timeline import ALWAYS
from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import quoted, suggestion
from streamvol.data.bars import LATEST_TIME
from streamvol.data.book_message import BookResult
from streamvol.data.holdings import Holdings, checked_holdings
from streamvol.data.intervals import normalise_interval
from streamvol.data.periods import period_between
from streamvol.service.books.running import Books
from streamvol.service.books.running_book import RunningBook
from streamvol.service.flow.writer import Writer
from streamvol.service.publish.encoding import json_array
from streamvol.service.web.api import history_limit
from streamvol.service.web.http import JSON, Query, Reply, Route, json_reply
from streamvol.store.book_results import PackedResult
from streamvol.store.store import Store

MOST_TRIED = 1_000  # Positions in one what-if.
MOST_WAITING = 16  # What-ifs, behind the one in hand.
MOST_HISTORY_BYTES = 256 * 2**20

_NOT_STARTED = "the daemon is still starting"
_NUMBER = re.compile(r"[+-]?(\d[\d_]*\.?\d*|\.\d+)([eE][+ -]?\d+)?", re.ASCII)


def book_routes(books: Books, writer: Writer) -> dict[str, Route]:
    return {
        "/api/books": Route(partial(_latest, books)),
        "/api/books/history": book_history_route(books, writer),
        "/api/risk": Route(_WhatIf(books, writer).answer),
    }


def book_history_route(
    books: Books, writer: Writer, present: Callable[[bytes], bytes] = bytes
) -> Route:
    """Serve a book's published results, each as `present` makes it from its JSON."""
    return Route(partial(_history, books, writer, present, asyncio.Lock()))


async def _latest(books: Books, query: Query) -> Reply:
    return Reply(json_array(books.latest.select(query.names("books"))), JSON)


async def _history(
    books: Books,
    writer: Writer,
    present: Callable[[bytes], bytes],
    turn: asyncio.Lock,
    query: Query,
) -> Reply:
    if not (name := query.get("book")):
        raise InputError("name a book: /api/books/history?book=NAME")
    limit, period = history_limit(query), period_between(query.get("start"), query.get("end"))
    if not books.is_started:
        return _unavailable(_NOT_STARTED)
    if name not in books.holdings.settings:
        return _no_such_book(books, name)

    def page(before: int, most: int, store: Store) -> list[PackedResult]:
        return store.book_results.page(name, before, most, period)

    payloads, before, size = list[bytes](), LATEST_TIME + 1, 0
    async with turn:  # A short page at a time, since the bars need the same thread.
        while found := await writer.call(partial(page, before, limit - len(payloads))):
            more = await asyncio.to_thread(list, (present(each.payload()) for each in found))
            payloads += more
            before, size = found[-1].key, size + sum(map(len, more))
            if size > MOST_HISTORY_BYTES:
                raise InputError(
                    f"that is over {MOST_HISTORY_BYTES >> 20} MiB; give a limit under "
                    f"{len(payloads):,}, or use `streamvol export --book`"
                )
    return Reply(json_array(reversed(payloads)), JSON)


def _no_such_book(books: Books, name: str) -> Reply:
    known = books.holdings.settings
    advice = suggestion(name, known) if known else "the settings have none"
    return json_reply({"error": f"no such book as {quoted(name)}; {advice}"}, HTTPStatus.NOT_FOUND)


class _WhatIf:
    """One at a time and on a background thread, so that no number of them holds up the bars."""

    def __init__(self, books: Books, writer: Writer) -> None:
        self._books, self._writer = books, writer
        self._turn, self._waiting = asyncio.Lock(), 0

    async def answer(self, query: Query) -> Reply:
        name, interval, tried = query.get("book"), query.get("interval"), _tried(query)
        interval = interval and normalise_interval(interval)
        if not (name or (interval and tried.symbols())):
            raise InputError(
                "give positions or quantities, and an interval or a book: "
                "/api/risk?interval=1d&positions=AAPL:1e6,SPY:-8e5"
            )
        if not self._books.is_started:
            return _unavailable(_NOT_STARTED)
        if self._waiting > MOST_WAITING:
            return _unavailable(f"{MOST_WAITING} what-ifs are waiting already")
        self._waiting += 1
        try:
            async with self._turn:
                return await self._answer(name, interval, tried)
        except InputError:
            raise
        except StreamvolError as error:  # The disk is full.
            return _unavailable(str(error))
        finally:
            self._waiting -= 1

    async def _answer(self, name: str | None, interval: str | None, tried: Holdings) -> Reply:
        if not name:
            book = LiveBook(None, self._writer.store.options, Progress(interval or ""))
            return json_reply(await _result(RunningBook(self._writer, book), tried, ALWAYS))
        if (copy := await self._books.copy_of(name)) is None:
            return _no_such_book(self._books, name)
        if interval not in (None, own := copy.book.progress.interval):
            raise InputError(f"the book {quoted(name)} is of {own} bars, and not of {interval}")
        return json_reply(await _result(copy, copy.book.holdings.plus(tried), LATEST_TIME))


async def _result(running: RunningBook, holdings: Holdings, as_of: int) -> BookResult | None:
    await running.step([Request(0, holdings, as_of)], at_once=True, is_end=False)
    return running.book.last


def _unavailable(why: str) -> Reply:
    return json_reply({"error": why}, HTTPStatus.SERVICE_UNAVAILABLE)._replace(
        headers={"Retry-After": "1"}
    )


def _tried(query: Query) -> Holdings:
    holdings = checked_holdings(_sizes(query, "positions"), _sizes(query, "quantities"))
    if len(holdings.symbols()) > MOST_TRIED:
        raise InputError(f"a what-if may have {MOST_TRIED:,} positions")
    return holdings


def _sizes(query: Query, field: str) -> dict[str, float]:
    """Read `A:1e6,B:-5`. A symbol may hold colons."""
    sizes: dict[str, float] = {}
    for part in (part for text in query.every(field) for part in text.split(",") if part.strip()):
        symbol, _, size = map(str.strip, part.rpartition(":"))
        if not (symbol and _NUMBER.fullmatch(size)):
            raise InputError(
                f"{field}: {quoted(part)} is not like AAPL:1e6, with no thousands separators"
            )
        if symbol in sizes:
            raise InputError(f"{field}: {quoted(symbol)} is given twice")
        # A query turns the plus of 1e+6 into a space.
        sizes[symbol] = float(size.replace("_", "").replace(" ", ""))
    return sizes
