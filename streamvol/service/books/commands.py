"""What books ask of the writer."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import msgspec

from streamvol.books.live import LiveBook, Published, Request
from streamvol.books.timeline import ALWAYS
from streamvol.data.bars import SeriesKey
from streamvol.data.holdings import NOTHING, Holdings
from streamvol.service.flow.writer import Computed
from streamvol.store.book_results import BookRecord
from streamvol.store.changes import NewResults
from streamvol.store.notes import BOOK_PROGRESS, BOOK_TIMELINE, BOOK_WANTED, NoteUpdate, Wanted
from streamvol.store.store import Store


class Replacement(NamedTuple):
    """The whole of a book's holdings, from a message or from the settings."""

    interval: str
    holdings: Holdings
    before: Wanted | None
    settings_digest: str | None = None  # None for a message.


class Hold(NamedTuple):
    """Store new holdings, with how far their members had got. The book dates them by that."""

    replacements: Mapping[str, Replacement]
    notes: Sequence[NoteUpdate] = ()

    def compute(self, store: Store) -> Computed[dict[str, Wanted]]:
        wanted = {name: _wanted(each, store) for name, each in self.replacements.items()}
        notes = [BOOK_WANTED.of(name).set(each) for name, each in wanted.items()]
        return Computed(wanted, NewResults(notes=[*notes, *self.notes]))


class Publish(NamedTuple):
    """Store books' results with how far each has got, which is all that a restart needs."""

    records: Sequence[BookRecord]
    notes: Sequence[NoteUpdate]

    def compute(self, store: Store) -> Computed[None]:
        return Computed(None, NewResults(notes=self.notes, books=self.records))


def publication(book: LiveBook, found: Sequence[Published], is_dated: bool) -> Publish:
    """Encode what a step gave. `is_dated` says that it has changed the book's timeline."""
    if (name := book.name) is None:
        return Publish((), ())
    records = [
        BookRecord(name, key, time, result.revision, msgspec.json.encode(result))
        for key, time, result in found
    ]
    notes = [BOOK_TIMELINE.of(name).set(book.timeline)] if is_dated else []
    if records or notes:
        notes.append(BOOK_PROGRESS.of(name).set(book.progress))
    return Publish(records, notes)


def removal(names: Collection[str]) -> Publish:
    """End some books. What they have published stays in their history."""
    families = BOOK_WANTED, BOOK_TIMELINE, BOOK_PROGRESS
    notes = [family.of(name).set(None) for name in names for family in families]
    return Publish([BookRecord(name, 0, 0, 0, b"") for name in names], notes)


def _wanted(new: Replacement, store: Store) -> Wanted:
    interval, holdings, before, digest = new
    if before is None and digest is not None:  # A book's first settings count as held before.
        return Wanted(interval, Request(1, holdings, ALWAYS), digest, True)
    before = before or Wanted(interval, Request(0, NOTHING, ALWAYS), "", False)
    symbols = holdings.symbols() + before.request.holdings.symbols()
    spans = (store.span(SeriesKey(symbol, interval)) for symbol in symbols)
    as_of = max((span.last_time for span in spans if span), default=ALWAYS)
    return Wanted(
        interval,
        Request(before.request.number + 1, holdings, as_of),
        settings_digest=before.settings_digest if digest is None else digest,
        is_from_settings=digest is not None,
    )
