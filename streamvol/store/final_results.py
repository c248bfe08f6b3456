"""Each bar's final result in a state folder, now or as it was at a past time, in one schema.

Whether a row is final depends on those after it. So a first pass goes from the newest rows back and
keeps a bit for each, and a second gives the chosen rows from the oldest on. Each holds one file.
"""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import counted, quoted, suggestion
from streamvol.data.bars import LATEST_TIME, SeriesKey
from streamvol.data.intervals import normalise_interval
from streamvol.data.layout import BOOK_PREFIX
from streamvol.data.periods import ALL_TIME, Period, given_time, period_between
from streamvol.data.results import ranks_from_last
from streamvol.files.arrays import Mask, text_array, to_arrow, to_numpy
from streamvol.files.results.archive_table import (
    CHANGE_KEY,
    REMOVED_AT_KEY,
    UNKNOWN_TIME,
    publishing_times,
    with_publishing_time,
)
from streamvol.files.results.stored_results import read_table, removed_in, series_in
from streamvol.store.folder_view import FolderView
from streamvol.store.revisions import LatestRevisions
from streamvol.store.segments import ExpiredError, Segment

# Short files are joined up to either of these, since Parquet makes a row group of each table.
_ENOUGH_ROWS, _ENOUGH_TABLES = 50_000, 1_000


class Selection(NamedTuple):
    symbols: Collection[str] | None = None
    interval: str | None = None
    period: Period = ALL_TIME  # Of the bars' times.
    latest: bool = False  # Only the last of each series' rows that the rest selects.
    as_of: int | None = None  # Whatever was stored later has not happened, removals included.

    def includes(self, key: SeriesKey) -> bool:
        has_symbol = self.symbols is None or key.symbol in self.symbols
        return has_symbol and self.interval in (None, key.interval)


def selection_of(
    symbol: object,
    interval: object,
    start: object,
    end: object,
    latest: object,
    as_of: object,
    are_flags: bool = False,
) -> Selection:
    """Check what a user asks for. An error names the keyword, or else the flag."""
    prefix, as_of_name = ("--", "--as-of") if are_flags else ("", "as_of")
    names = [symbol] if isinstance(symbol, str) or not isinstance(symbol, Iterable) else [*symbol]
    if symbol is not None and not all(isinstance(name, str) for name in names):
        raise InputError(f"symbol must be text, or a list of texts, not {quoted(symbol)}")
    if not isinstance(latest, bool):
        raise InputError(f"latest must be True or False, not {quoted(latest)}")
    return Selection(
        None if symbol is None else {str(name).strip() for name in names},
        None if interval is None else normalise_interval(str(interval)),
        period_between(start, end, prefix),
        latest,
        None if as_of is None else given_time(as_of_name, as_of),
    )


class _Chosen(NamedTuple):
    source: Segment | pa.Table
    bits: NDArray[np.uint8] | None  # One for each row, or None for all of them.
    published_at: int | None = None  # In the place of the rows' own times.


class FinalResults:
    """Making one reads the folder, and raises `DamagedFileError` if a file that it needs is so."""

    def __init__(self, folder: Path, selection: Selection) -> None:
        self._selection, as_of = selection, selection.as_of
        self._as_of = LATEST_TIME if as_of is None else as_of
        self._view = view = FolderView(folder, selection.latest and as_of is None)
        self.schema, self.has_expired = _for_users(view.schema), view.has_expired
        self.rows, self.series = 0, set[SeriesKey]()
        self._chosen: list[_Chosen] = []  # From the newest back.
        self._revisions, self._removed = LatestRevisions(), set[SeriesKey]()
        self._known = set(view.series)  # Those that can be asked for.
        self._waiting = set(filter(selection.includes, view.series))  # Older rows may count.

        if view.knows_every_series and as_of is None:
            self._check_names(folder)
        for table in reversed(view.unarchived):
            self._choose(table, table)
        self._choose_from_files()
        self._removed |= self._revisions.earliest.keys()  # A checkpoint adds nothing to these.
        for table in view.checkpointed:
            self._choose(table, table)
        self._check_names(folder)

    def summary(self) -> str:
        found = f"{counted(self.rows, 'result')} of {len(self.series):,} series"
        return found + ("; the archive's oldest files have expired" if self.has_expired else "")

    def tables(self) -> Iterator[pa.Table]:
        """Yield the rows in the order of their storing, which is each series' order in time.

        The latest rows come in the order of their symbols instead.
        """
        tables = _joined(self._chosen_tables())
        if not self._selection.latest:
            yield from tables
        elif found := list(tables):
            yield pa.concat_tables(found).sort_by([(n, "ascending") for n in SeriesKey._fields])

    def _choose_from_files(self) -> None:
        files, changed_at = self._view.files, dict[bytes, int]()
        for segment in reversed(files.segments):
            if self._view.knows_every_series and self._is_settled():
                return
            try:
                table = files.read(segment, read_table)
                removed = () if len(table) else files.read(segment, removed_in)
            except ExpiredError:  # So have all that are older.
                self.has_expired = True
                return
            metadata = table.schema.metadata or {}
            if removed:
                self._take_removal(removed, int(metadata.get(REMOVED_AT_KEY, UNKNOWN_TIME)))
            elif change := metadata.get(CHANGE_KEY):
                time = changed_at.setdefault(change, int(publishing_times(table)[0]))
                self._choose(segment, with_publishing_time(table, time), time)
            else:
                self._choose(segment, table)

    def _is_settled(self) -> bool:
        """Tell whether older files can add no row."""
        # Any file may yet name a series that was removed since, until one from before is reached.
        has_reached_the_time = self._selection.as_of is None or self._revisions.earliest
        return bool(has_reached_the_time and not self._waiting)

    def _take_removal(self, keys: Collection[SeriesKey], time: int) -> None:
        if time <= self._as_of:
            self._removed.update(keys)
            self._waiting.difference_update(keys)
        else:
            self._known.update(keys)
            self._waiting.update(filter(self._selection.includes, keys))

    def _choose(
        self, source: Segment | pa.Table, table: pa.Table, published_at: int | None = None
    ) -> None:
        """Note which of a table's rows to give. Call it from the newest table back."""
        chosen = self._final_among(table)
        if not chosen.any():
            return
        bits = None if chosen.all() else np.packbits(chosen)
        self._chosen.append(_Chosen(source, bits, published_at))
        self.rows += int(chosen.sum())
        self.schema = pa.unify_schemas([self.schema, _for_users(table.schema)])

    def _final_among(self, table: pa.Table) -> Mask:
        selection, (keys, series) = self._selection, series_in(table)
        self._known.update(key for key in keys if key not in self._removed)
        done = self.series if selection.latest else ()
        counts = [selection.includes(k) and k not in self._removed and k not in done for k in keys]
        is_stored = publishing_times(table) <= self._as_of
        places = np.flatnonzero(np.array(counts, bool)[series] & is_stored)
        times = to_numpy(table["time"].cast(pa.int64()), np.int64, 0)[places]
        is_final = self._revisions.among_bars(keys, series[places], times)
        past_the_start = np.unique(series[places[times <= selection.period.start]])
        self._waiting.difference_update(keys[at] for at in past_the_start.tolist())

        places = places[is_final & selection.period.has(times)]
        found = [keys[at] for at in np.flatnonzero(np.bincount(series[places])).tolist()]
        self.series.update(found)
        if selection.latest:
            places = places[ranks_from_last(series[places]) == 0]
            self._waiting.difference_update(found)
        chosen = np.zeros(len(table), bool)
        chosen[places] = True
        return chosen

    def _check_names(self, folder: Path) -> None:
        """Refuse a symbol or an interval that no series has, rather than give no rows for it."""
        symbols, interval = self._selection.symbols, self._selection.interval
        intervals_of: dict[str, set[str]] = {}
        for key in self._known:
            intervals_of.setdefault(key.symbol, set()).add(key.interval)
        for symbol in sorted(set(symbols or ()) - intervals_of.keys()):
            advice = f"; {suggestion(symbol, intervals_of)}" if intervals_of else ""
            raise InputError(f"{folder} has no series of {quoted(symbol)}{advice}")
        for symbol in sorted(symbols or ()):
            if interval and interval not in (own := intervals_of[symbol]):
                listed = ", ".join(sorted(own))
                raise InputError(f"{folder} has {quoted(symbol)} at {listed}, and not {interval}")
        if interval and not any(interval in own for own in intervals_of.values()):
            raise InputError(f"{folder} has no series at {interval}")

    def _chosen_tables(self) -> Iterator[pa.Table]:
        for source, bits, published_at in reversed(self._chosen):
            try:
                is_file = isinstance(source, Segment)
                table = self._view.files.read(source, read_table) if is_file else source
            except ExpiredError as error:  # Going on would leave a hole.
                raise StreamvolError(f"{error}; try again") from None
            if bits is not None:
                table = table.filter(to_arrow(np.unpackbits(bits, count=len(table)).view(bool)))
            if published_at is not None:
                table = with_publishing_time(table, published_at)
            yield _widened(table, self.schema)


def _for_users(schema: pa.Schema) -> pa.Schema:
    return pa.schema([f for f in schema if not f.name.startswith(BOOK_PREFIX)], schema.metadata)


def _widened(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a table the schema's columns, with nulls in those that it lacks."""
    held = dict(zip(table.schema.names, table.columns, strict=True))
    if "changes" not in held:  # Releases 0.1 and 0.2 had only log returns.
        held["changes"] = text_array(["log"]).take(to_arrow(np.zeros(len(table), np.int8)))
    columns = [held[f.name] if f.name in held else pa.nulls(len(table), f.type) for f in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def _joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, rows = list[pa.Table](), 0
    for table in tables:
        waiting.append(table)
        rows += len(table)
        if rows >= _ENOUGH_ROWS or len(waiting) == _ENOUGH_TABLES:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()
