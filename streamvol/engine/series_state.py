"""One series' state by its fields' names, so that it outlives a change of the layout or the period.

The search's state and the series' hours keep their meaning from version to version. The filter's
may not, so under other numbers it learns again from the bars that are left. A state of release 0.2
only lacks some fields, so it goes on as it is, and learns its backtest from those bars.
"""

import math
import zlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamvol.data.bars import EARLIEST_TIME, Records
from streamvol.engine.series.revision_window import HELD, snapshot_seqs
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.step.advance import NUMBERS_VERSION, resume_from
from streamvol.engine.step.snapshots import snapshot_of
from streamvol.engine.step.state import CARRIED, SERIES
from streamvol.model.filter.digest import TUNED_DIGEST

# Each innermost field, by its dotted name: its offset, its type and its size.
FieldPlaces = dict[str, list[Any]]

# With fewer bars or days than these left, the old estimate is a better start than the bars are.
_ENOUGH_BARS, _ENOUGH_DAYS = 100, 10
# After this many, a filter that began late is breached where the series' own was.
_ENOUGH_FOR_BACKTEST = 1000


class SeriesState(NamedTuple):
    """A series as it was after its bar `seq`, and the bars that followed."""

    seq: int
    record: bytes  # Of `SERIES`, as the version that made it had that.
    places: FieldPlaces
    returns: bytes
    later: Records  # Rows of `RESULT`.
    versions: bytes = b""
    y_hats: bytes = b""  # Needed only if few bars follow.
    is_foreign: bool = False  # Whether it was made by a version that computes other numbers.

    @property
    def since(self) -> int:
        """Bars from this time on are not in the record."""
        return int(self.later["time"][0]) if self.seq else EARLIEST_TIME

    @property
    def needs_earlier_bars(self) -> bool:
        """Say whether it lacks something that only the bars before it can give."""
        return self.is_foreign or not self.places.keys() >= BACKTEST_FIELDS

    def field(self, name: str) -> float:
        return read_field(self.record, self.places, name)


def field_views(records: Records, path: str = "") -> Iterator[tuple[str, Records]]:
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            yield from field_views(records[name], f"{path}{name}.")
        else:
            yield path + name, records[name]


def _places_in(kind: np.dtype[Any]) -> FieldPlaces:
    record = np.zeros(1, kind)
    return {
        name: [field.ctypes.data - record.ctypes.data, field.dtype.str, field.nbytes]
        for name, field in field_views(record)
    }


SERIES_PLACES = _places_in(SERIES)
BACKTEST_FIELDS = {name for name in SERIES_PLACES if name.startswith("backtest.")}
# State made under another of these is foreign. With the layout in it, a forgotten NUMBERS_VERSION
# cannot load bytes into the wrong fields.
ENGINE_ID = [NUMBERS_VERSION, zlib.crc32(repr((SERIES.descr, HELD.descr)).encode()), TUNED_DIGEST]
# For each version of the numbers, an earlier one whose fields all mean the same under it.
GOES_ON_FROM = {3: 2}
_LAYOUT_BEFORE_BACKTEST = 3388136296


def can_go_on_from(stored_id: list[int], engine_id: list[int]) -> bool:
    """Say whether an engine can take another's state as it is, once that has a backtest."""
    numbers, _, constants = engine_id
    return stored_id in (engine_id, [GOES_ON_FROM.get(numbers), _LAYOUT_BEFORE_BACKTEST, constants])


def read_field(record: bytes, places: FieldPlaces, name: str) -> float:
    offset, kind, _ = places[name]
    value: float = np.frombuffer(record, kind, 1, offset).item()
    return value


def export_series(table: SeriesTable, slot: int) -> SeriesState:
    """Give the series as of its older snapshot, so that its whole revision window comes back."""
    last, origin, *_ = table.heads[slot].item()
    seq, _ = snapshot_seqs(last, origin, table.period)
    record, returns = (each.tobytes() for each in snapshot_of(table.snapshots, slot, seq))
    later, versions = table.bars_from(slot, seq + 1), table.versions.save(slot)
    return SeriesState(seq, record, SERIES_PLACES, returns, later, versions)


def restore_series(
    table: SeriesTable, slot: int, state: SeriesState, relearn: Callable[[], tuple[Records, int]]
) -> None:
    """Put a series that has had no bar where the state is.

    `relearn` gives the record that this version makes of the earlier bars, and their number.
    """
    table.versions.load(slot, state.versions)
    if not state.seq:
        return
    record = table.states[slot : slot + 1]
    if state.is_foreign:
        _carry_over(record, state, *relearn())
    elif state.places == SERIES_PLACES:
        own = table.state_bytes(slot)  # A pickle's record lacks the padding at its end.
        own[: len(state.record)] = np.frombuffer(state.record[: len(own)], np.uint8)
    else:
        _set_fields(record, state, SERIES.names or ())
        if state.needs_earlier_bars:
            _take_backtest(record, *relearn())
    table.returns[slot] = np.frombuffer(state.returns, "<f8")
    if state.y_hats:
        table.y_hats[slot] = np.frombuffer(state.y_hats, "<f8")
    table.begin_at(slot, state.seq)


def _carry_over(record: Records, state: SeriesState, relearned: Records, bars: int) -> None:
    is_enough = bars >= _ENOUGH_BARS and bars * state.field("clock.days_per_bar") >= _ENOUGH_DAYS
    if is_enough:
        record.view(np.uint8)[:] = relearned.view(np.uint8)
    _set_fields(record, state, CARRIED)
    if not is_enough:
        variance = math.exp(2 * state.field("filter.mean")) * state.field("filter.correction")
        resume_from(record[0], math.sqrt(variance))


def _take_backtest(record: Records, relearned: Records, bars: int) -> None:
    """Count what the earlier bars give. If they are few, the count begins here instead."""
    if bars >= _ENOUGH_FOR_BACKTEST:
        record["backtest"] = relearned["backtest"]


def _set_fields(record: Records, state: SeriesState, groups: Collection[str]) -> None:
    """Copy the fields of these groups that have the same name, type and size in the state."""
    for name, field in field_views(record):
        offset, kind, size = state.places.get(name, (0, "", 0))
        data = state.record[offset : offset + size]  # A daily series' record ends early.
        if name.partition(".")[0] in groups and (kind, len(data)) == (
            field.dtype.str,
            field.nbytes,
        ):
            field[:] = np.frombuffer(data, kind).reshape(field.shape)
