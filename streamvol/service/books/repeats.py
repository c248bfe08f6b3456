"""Telling new positions from a broker's copy of old ones, which comes at each subscription.

Taken again, such a copy would undo a later message or a later reload.
"""

import hashlib
import logging
from collections.abc import Iterable

import msgspec

from streamvol.bus.links.link import Delivery
from streamvol.bus.links.memory import StreamMark
from streamvol.data.holdings import NewHoldings
from streamvol.store.notes import BOOK_RECEIVED, NoteUpdate, Received

log = logging.getLogger("streamvol")

MESSAGES_REMEMBERED = 1_000  # Of each book.
_MOST_BOOKS = 1_000  # Past this, no more are remembered that the settings lack.


class ReceivedPositions:
    """It covers books that the settings lack too, since those may come with newer positions."""

    def __init__(self, stored: Iterable[tuple[str, Received]]) -> None:
        self._received = dict(stored)
        self._unsaved: set[str] = set()

    def is_news(self, message: NewHoldings, delivery: Delivery, is_known: bool) -> bool:
        """Note a message, and say whether it is the first of it."""
        before = self._received.get(message.book, Received((), None, {}))
        if delivery.ends_at:
            after, is_news = _after_stream_message(before, *delivery.ends_at)
        else:
            after, is_news = _after_message(before, message, delivery)
        has_room = is_known or message.book in self._received or len(self._received) < _MOST_BOOKS
        if has_room and after != before:
            self._received[message.book] = after
            self._unsaved.add(message.book)
        return is_news

    def notes(self) -> list[NoteUpdate]:
        """Give what has changed, to be stored together with the positions."""
        names, self._unsaved = self._unsaved, set()
        return [BOOK_RECEIVED.of(name).set(self._received[name]) for name in names]


def _after_stream_message(before: Received, stream: str, mark: StreamMark) -> tuple[Received, bool]:
    # Those of any stream count, since a server's address may have changed.
    if any(each.covers(mark) for each in before.marks.values()):
        return before, False
    return before._replace(marks=before.marks | {stream: mark}), True


def _after_message(
    before: Received, message: NewHoldings, delivery: Delivery
) -> tuple[Received, bool]:
    """Know it by what it holds. MQTT numbers nothing, nor says which live message it retains."""
    encoded = msgspec.msgpack.encode(message.holdings)
    digest = int.from_bytes(hashlib.blake2b(encoded, digest_size=7).digest())
    after = before._replace(retained=digest) if delivery.is_retained else before
    if not (delivery.is_retained and digest in (before.retained, *before.digests)):
        return after._replace(digests=[*before.digests, digest][-MESSAGES_REMEMBERED:]), True
    if digest != before.digests[-1]:
        log.warning(
            "source %s: the positions retained for the book %s came before its last message, so "
            "they are passed over; retain every message of a book, or none",
            *(delivery.source, message.book),
        )
    return after, False
