"""What a store commits, and what it says of a commit."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results
from streamvol.store.book_results import BookRecord
from streamvol.store.journal import Kind
from streamvol.store.notes import NoteUpdate
from streamvol.store.recompute import Recomputation


class NewResults(NamedTuple):
    """Results that the engine has just given, earlier ones to publish, notes, and books'."""

    runs: Sequence[tuple[Kind, Results]] = ()
    notes: Sequence[NoteUpdate] = ()
    books: Sequence[BookRecord] = ()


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
