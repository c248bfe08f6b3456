"""Messages between the connection and a subscriber who may be slower than it."""

import asyncio
from collections import deque

from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey

MOST_BYTES = 32 * 2**20

_BYTES_OF_AN_ENTRY = 64  # So that tiny messages fill it too.

# The daemon has forgotten a series or a book, which may start again from any time.
type Removed = SeriesKey | BookKey


class Inbox:
    """Nothing is discarded: the connection is expected to hold off while it is full."""

    def __init__(self) -> None:
        self.full, self.has_room = asyncio.Event(), asyncio.Event()
        self.has_room.set()
        self._messages: deque[bytes | Removed] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()
        self._closed = False

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: bytes | Removed) -> None:
        self._messages.append(message)
        self._bytes += len(message) + _BYTES_OF_AN_ENTRY
        self._changed.set()
        if self._bytes > MOST_BYTES:
            self.full.set()
            self.has_room.clear()

    async def get(self) -> bytes | Removed | None:
        """The next message, or None once it is closed and empty. Cancelling it loses nothing."""
        while not self._messages:
            if self._closed:
                return None
            self._changed.clear()
            await self._changed.wait()
        message = self._messages.popleft()
        self._bytes -= len(message) + _BYTES_OF_AN_ENTRY
        if self._bytes <= MOST_BYTES // 2:
            self.full.clear()
            self.has_room.set()
        return message

    def close(self) -> None:
        self._closed = True
        self._changed.set()
