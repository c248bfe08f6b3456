"""The small values that the database keeps by name. The names are stored, and never change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamvol.books.live import Progress, Request
from streamvol.books.timeline import Dated
from streamvol.bus.links.memory import Memory, StreamMark
from streamvol.data.bars import PLAIN_BAR, Bar, SeriesKey
from streamvol.engine.building.builder import StageKey


class NoteUpdate(NamedTuple):
    name: str
    value: object  # None deletes the note.


@dataclass(frozen=True)
class Note[T]:
    """One note, or with a name that ends in a space, the family of those whose names start so."""

    name: str
    kind: type[T]

    def of(self, ending: str) -> Note[T]:
        return Note(self.name + ending, self.kind)

    def set(self, value: T | None) -> NoteUpdate:
        return NoteUpdate(self.name, value)


class Rejected(NamedTuple):
    time: float
    source: str
    reason: str
    detail: str
    excerpt: str


class SourcedBar(NamedTuple):
    source: str
    bar: Bar
    held_since: int | None = None
    is_redelivered: bool = False


class PartsBatch(NamedTuple):
    """What one commit gave the builder."""

    keys: list[SeriesKey]
    rows: bytes
    revise_bars: int
    is_history: bool
    closed: list[StageKey]
    row_size: int = PLAIN_BAR.itemsize


class OpenBars(NamedTuple):
    """One stage of building."""

    key: StageKey
    hours: list[Any]  # The settings that it was begun under.
    saved: list[Any]
    next_batch: int  # The first `PartsBatch` that it lacks.


class StoredBars(NamedTuple):
    keys: list[SeriesKey]
    rows: bytes
    row_size: int


class FiledParts(NamedTuple):
    stop: int  # The files of parts reach up to this number.
    dropped: list[tuple[SeriesKey, int]]  # Series whose rows before a number count no more.


class VendorProgress(NamedTuple):
    whole_until: int
    warmed_with: int  # The `warm_bars` that the vendor has answered for.


class Wanted(NamedTuple):
    """The last holdings that a book was given."""

    interval: str
    request: Request
    settings_digest: str  # Of the holdings that the settings gave when they last spoke.
    is_from_settings: bool


class Received(NamedTuple):
    """The messages of positions that have come for a book."""

    digests: Sequence[int]  # Of the last that had no place in a stream, the newest last.
    retained: int | None  # That of the last one which a broker had retained.
    marks: dict[str, StreamMark]  # The place of the last in each stream.


Fingerprint = dict[str, Any]

IDENTITY = Note("identity", str)
FINGERPRINT = Note("recipe", Fingerprint)
# Positions: up to the first, the checkpoints and the archive both have every row.
CHECKPOINTED, ARCHIVED = Note("sealed", int), Note("archived", int)
PENDING_FILES = Note("entering", list[str])  # Archive files whose change is not yet committed.
PARTS, OPEN_BARS = Note("parts ", PartsBatch), Note("open ", OpenBars)
UNFILED_PARTS, FILED_PARTS = Note("unfiled ", StoredBars), Note("filed", FiledParts)

LINKS = Note("links", Memory)
LAST_TAKEN = Note("taken ", StreamMark)  # The last message of a stream that was committed.
REJECTIONS = Note("rejections", list[Rejected])
BARS_AHEAD = Note("bars ahead", list[SourcedBar])
HISTORY_FILES = Note("history", str)  # A digest of those that have been loaded.
VENDOR_PROGRESS = Note("whole ", VendorProgress)  # By interval and symbol.

# Each of these is by a book's name.
BOOK_WANTED = Note("book wanted ", Wanted)
BOOK_RECEIVED = Note("book received ", Received)
BOOK_TIMELINE = Note("book timeline ", list[Dated])
BOOK_PROGRESS = Note("book progress ", Progress)
