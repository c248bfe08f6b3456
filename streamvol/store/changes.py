"""What a store commits, and what it says of a commit."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results
from streamvol.store.book_results import BookRecord
from streamvol.store.journal import Entry, Kind
from streamvol.store.notes import NoteUpdate
from streamvol.store.recompute import Recomputation


class NewResults(NamedTuple):
    """Results that the engine has just given, earlier ones to publish, notes, and books'."""

    runs: Sequence[tuple[Kind, Results]] = ()
    notes: Sequence[NoteUpdate] = ()
    books: Sequence[BookRecord] = ()

    def entries(self, start: int, now: int, nothing: Results) -> list[Entry]:
        """Lay them out in the journal from a position on. `nothing` is a run with no results."""
        found = []
        for kind, results in self.runs:
            if count := len(results):
                found.append(Entry(start, start + count, kind, results, now))
                start += count
        if self.books:
            stop = start + sum(each.weight for each in self.books)
            found.append(Entry(start, stop, Kind.ANNOUNCEMENT, nothing, now, self.books))
        return found


class Adoption(NamedTuple):
    """Series that were computed again in the background take the place of the live ones."""

    recomputation: Recomputation


class Removal(NamedTuple):
    keys: Collection[SeriesKey]


Change = NewResults | Adoption | Removal


class Stored(NamedTuple):
    """A change that is on disk, between two positions of the journal."""

    start: int
    stop: int
    to_publish: Sequence[Results]  # A removed series' last result is here, marked `REMOVED`.
    results: Sequence[Results] = ()  # Of new and revised bars. An adoption gives only its last.
    removed: Mapping[SeriesKey, int] = {}  # Each with its slot, or -1 if it had only an open bar.
    recomputed: Collection[SeriesKey] = ()  # In an adoption: their whole past may have changed.
    books: Sequence[BookRecord] = ()  # To be published too.


def next_to_publish(entries: Iterable[Entry], start: int, end: int, enough: int) -> Stored:
    """Gather what is to be published of the entries between two positions, up to `enough` rows."""
    found, books, count = list[Results](), list[BookRecord](), 0
    for entry in entries:
        count += len(entry.results) + sum(each.weight for each in entry.books)
        found += filter(len, [entry.to_publish])
        books += entry.books
        if count >= enough:
            return Stored(start, entry.stop, found, books=books)
    return Stored(start, end, found, books=books)
