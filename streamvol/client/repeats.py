"""Telling a repeat from news, in memory that does not grow with time."""

from collections import OrderedDict, deque
from datetime import datetime

import msgspec

from streamvol.client.inbox import Removed
from streamvol.data.bars import EARLIEST_TIME, to_datetime
from streamvol.data.book_message import BookKey, BookResult
from streamvol.data.message import Result

MOST_SERIES = 500_000
_MOST_REVISIONS = 1000


class Repeats:
    """A series' or a book's results are published in order, so its newest tells what is news."""

    def __init__(self, most_series: int = MOST_SERIES) -> None:
        self._most_series = most_series
        self._newest: OrderedDict[tuple[str, ...], tuple[datetime, int]] = OrderedDict()
        self._revisions: dict[tuple[str, ...], deque[int]] = {}  # Hashes of a book's last results.

    def forget(self, key: Removed) -> None:
        self._newest.pop(key, None)
        self._revisions.pop(key, None)

    def is_news(self, result: Result | BookResult) -> bool:
        if isinstance(result, BookResult):
            return self._is_news_of_book(result)
        series, place = (result.symbol, result.interval), (result.time, result.revision)
        newest = self._newest.get(series)
        if newest is not None and place <= newest:
            return False
        self._newest[series] = place
        self._newest.move_to_end(series)
        if len(self._newest) > self._most_series:
            self._newest.popitem(last=False)
        return True

    def _is_news_of_book(self, result: BookResult) -> bool:
        """Also pass a revision of the newest row that is lower, but was never seen.

        A daemon that has lost its state counts from 0 again, and its positions may be new.
        """
        book = BookKey(result.book or "")
        place = result.time or to_datetime(EARLIEST_TIME), result.revision
        seen = self._revisions.setdefault(book, deque(maxlen=_MOST_REVISIONS))
        newest, digest = self._newest.get(book), hash(msgspec.json.encode(result))
        if newest and place <= newest and (place[0] < newest[0] or digest in seen):
            return False
        self._newest[book] = place
        seen.append(digest)
        return True
