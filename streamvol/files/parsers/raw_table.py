"""A table as it stands in a file or a frame, before anything in it is understood."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import printable, quoted, suggestion
from streamvol.files.arrays import (
    Column,
    Integers,
    chunks_of,
    distinct_texts,
    is_numeric,
    is_text,
    joined,
    to_arrow,
    to_numpy,
)
from streamvol.files.locations import reason_of

MAX_COLUMNS = 20_000
SAMPLE_ROWS = 2_000  # What each column holds is judged from this many rows.


class NoRowsError(InputError):
    """There is nothing to read, which is no fault in one file among several."""


@dataclass
class RawTable:
    names: list[str]  # "" for a column that has none.
    columns: list[Column]
    groups: list[str] = field(default_factory=list)  # Each column's symbol, in a two-level header.
    symbol: str | None = None  # Stated once, outside the columns.
    first_row: int = 1
    row_word: str = "row"
    separator: str = ""
    ragged_rows: list[int] = field(default_factory=list)  # With more or fewer cells than the rest.
    may_be_shifted: bool = False  # The rows have more or fewer cells than the header has names.
    notes: list[str] = field(default_factory=list)  # For the summary.
    may_be_garbled: bool = False  # Its encoding was a guess.
    first_column: int = 1  # Its number in the file, where tables stand side by side.
    day: int | None = None  # The midnight of the one date in its file's name.

    def __post_init__(self) -> None:
        check_width(len(self.columns))
        numbers = [str(number) for number in range(len(self.names))]
        if self.names in (numbers, ["", *numbers[:-1]]):
            self.names = [""] * len(self.names)  # How pandas spells "no names".

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.first_row + row:,}"

    def note_end(self, stop: int | None) -> None:
        """Tell the summary if another table starts after `stop` rows of the file."""
        if stop is not None:
            self.notes.append(
                f"stopped at {self.row_word} {stop + 1:,}, where another table starts"
            )

    def title(self, index: int) -> str:
        name = self.names[index]
        return quoted(name) if name else f"column {self.first_column + index}"

    def reference(self, index: int) -> str:
        """What to type after a flag to give this column."""
        name = self.names[index]
        is_plain = name.isidentifier() and self.names.count(name) == 1
        return name if is_plain else str(self.first_column + index)

    def titles(self, indices: Iterable[int]) -> str:
        titles = [self.title(index) for index in indices]
        return ", ".join(titles[:8]) + (", ..." if len(titles) > 8 else "")

    def values(self, index: int) -> Column:
        return _plain(self.columns[index])

    def distinct(self, index: int) -> tuple[list[str], Integers]:
        """As `distinct_texts`, without spelling out a column that is stored as codes."""
        column = self.columns[index]
        if not pa.types.is_dictionary(column.type) or column.null_count or not len(column):
            return distinct_texts(self.values(index))
        chunks = chunks_of(pa.chunked_array(chunks_of(column)).unify_dictionaries())
        codes = joined(
            [to_numpy(c.indices.cast(pa.int64()), np.int64, 0) for c in chunks], np.int64
        )
        used = np.flatnonzero(np.bincount(codes))
        texts, own = distinct_texts(_plain(chunks[0].dictionary).take(to_arrow(used)))
        renumbered = np.zeros(used[-1] + 1, np.int64)
        renumbered[used] = own
        return texts, renumbered[codes]

    def sample(self, index: int) -> Column:
        return _plain(self.columns[index].slice(0, SAMPLE_ROWS))

    def cell(self, index: int, row: int) -> str:
        [text] = _plain(self.columns[index].slice(int(row), 1)).cast(pa.string()).to_pylist()
        return str(text or "").strip()

    def are_same(self, one: int, other: int) -> bool:
        return bool(self.columns[one].equals(self.columns[other]))

    def matching(self, wanted: str) -> list[int]:
        """The columns with this name, or else the one with this number."""
        for same in (str, str.casefold):
            found = [i for i, name in enumerate(self.names) if same(name) == same(wanted.strip())]
            if found:
                return found
        index = int(wanted) - self.first_column if wanted.isdecimal() and len(wanted) < 9 else -1
        return [index] if 0 <= index < len(self.names) else []

    def find(self, wanted: str, flag: str) -> int:
        """The column that a flag names, or gives by its number."""
        found = self.matching(wanted)
        if not all(self.are_same(found[0], index) for index in found[1:]):
            raise InputError(f"several columns are named {quoted(wanted)}; give {flag} a number")
        if found:
            return found[0]
        named = [printable(name[:60]) for name in self.names if name]
        advice = suggestion(wanted, named) if named else f"choose from 1 to {len(self.names)}"
        raise InputError(f"there is no column {quoted(wanted)} for {flag}; {advice}")

    def find_all(self, wanted: str, flag: str) -> list[int]:
        """Find the columns of a flag that takes several, with commas between them."""
        parts = [wanted] if self.matching(wanted) else wanted.split(",")
        return [self.find(part.strip(), flag) for part in parts]


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"has {columns:,} columns, and the limit is {MAX_COLUMNS:,}")


def padded(cells: Sequence[str], width: int) -> list[str]:
    return [*cells[:width], *[""] * (width - len(cells))]


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading into one line that starts with the file's name."""
    try:
        yield
    except InputError as error:
        kind = NoRowsError if isinstance(error, NoRowsError) else InputError
        raise kind(f"{name}: {error}") from None
    except MemoryError:
        raise StreamvolError(f"{name}: there is not enough memory to read it") from None
    except (OSError, pa.ArrowException, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: {reason_of(error)}") from None
        detail = printable(str(error).partition("\n")[0][:200])
        raise InputError(f"{name}: is damaged or cut short: {detail}") from None


def _plain(column: Column) -> Column:
    """The column as text, numbers or times. Whatever else it may hold is of no use: nulls."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        values = [_plain(chunk.dictionary).take(chunk.indices) for chunk in chunks_of(column)]
        return pa.chunked_array(values) if values else pa.nulls(0, pa.string())
    if pa.types.is_string_view(kind) or pa.types.is_binary(kind):
        return column.cast(pa.string())
    is_moment = pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_time(kind)
    if is_text(kind) or is_numeric(kind) or is_moment:
        return column
    if pa.types.is_duration(kind):
        return column.cast(pa.duration("us"), safe=False).cast(pa.int64()).cast(pa.time64("us"))
    return pa.nulls(len(column), pa.string())
