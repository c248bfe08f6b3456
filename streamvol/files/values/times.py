"""The instants that a table's times stand for."""

from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.zones import zone_named
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME
from streamvol.data.intervals import DAY, MINUTE, interval_length, normalise_interval
from streamvol.files.arrays import (
    Column,
    Integers,
    Mask,
    distinct_texts,
    is_numeric,
    is_text,
    to_arrow,
)
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.date_text import read_clock
from streamvol.files.values.day_clock import check_one_day, from_midnight
from streamvol.files.values.number_stamps import NoEpochError, from_numbers, holds_bare_numbers
from streamvol.files.values.numbers import is_missing, read_numbers
from streamvol.files.values.stamps import UNSTATED, Place, Stamps, from_fields, from_typed
from streamvol.files.values.text_stamps import add_clock, from_iso, from_text
from streamvol.files.values.vocabulary import meaning
from streamvol.files.values.zones import is_utc, to_utc, zone_in_title

_BLOCK = 2**17
# Where programs put a time of day that has no date: 1970, 1900, and a spreadsheet's day 0.
_DAY_ZERO = (0, -25_567, -25_568, -25_569)
_FAR_AHEAD = 75 * 365 * DAY  # 2045, which is a quarter to three as seconds from midnight.
_SEASON = 100 * DAY  # No spreadsheet holds so many days of trades.
_FIRST_TRADES = 10 * 365 * DAY  # 1980.


class TimeColumns(NamedTuple):
    main: int
    clock: int | None = None  # Times of day, where `main` has only dates.
    parts: tuple[int, ...] = ()  # Or a year, a month and so on.

    @property
    def used(self) -> tuple[int, ...]:
        return self.parts or ((self.main,) if self.clock is None else (self.main, self.clock))


class Times(NamedTuple):
    utc: Integers
    valid: Mask
    note: str
    inferred: bool  # Whether other rows had a say in what a row means.


def read_times(
    raw_table: RawTable, columns: TimeColumns, series: Integers, options: ReadOptions, priced: Mask
) -> Times:
    """`series` tells apart the rows of different series, for the hour that clocks repeat.

    Rows that are not `priced` help to show how the times are written, but refuse nothing.
    """
    try:
        stamps = _dated_stamps(raw_table, columns, series, options)
    except InputError:
        if priced.all() or not priced.any():
            raise
        stamps = _dated_stamps(_blanked(raw_table, columns, priced), columns, series, options)
        stamps = replace(stamps, inferred=True)
    if stamps.zone is None:
        titles = " ".join(raw_table.names[index] for index in columns.used)
        stamps = replace(stamps, zone=zone_in_title(titles))
    times = _in_utc(stamps, series, options, raw_table.place, priced)
    at_end = "ends of bars, kept as they are" * (
        meaning(raw_table.names[columns.main]).role == "end"
    )
    form = stamps.form or "year first" * bool(raw_table.separator)  # Arrow read it as ISO text.
    note = ", ".join(filter(None, [form, times.note, at_end]))
    valid = times.valid & (times.utc >= EARLIEST_TIME) & (times.utc <= LATEST_TIME)
    return Times(times.utc, valid, note, times.inferred or stamps.inferred)


def _blanked(raw_table: RawTable, columns: TimeColumns, kept: Mask) -> RawTable:
    rows = to_arrow(np.arange(len(kept)), valid=kept)
    blanked = list(raw_table.columns)
    for index in columns.used:
        blanked[index] = raw_table.values(index).take(rows)
    return replace(raw_table, columns=blanked)


def _dated_stamps(
    raw_table: RawTable, columns: TimeColumns, series: Integers, options: ReadOptions
) -> Stamps:
    main = raw_table.values(columns.main)
    try:
        stamps = _stated_stamps(raw_table, columns, options)
    except NoEpochError:
        if len(columns.used) > 1 or not (clocks := from_midnight(main)):
            raise
        return _on_named_day(raw_table, columns.main, clocks, series)
    row = int(np.argmax(stamps.valid))
    if not stamps.valid[row] and _is_clock(main.slice(0, 1)):
        midnights = Stamps(np.zeros(len(main), np.int64), ~is_missing(main), "times of day")
        clocks = add_clock(midnights, main.cast(pa.string()), options)
    elif not stamps.valid[row] or not _lack_dates(stamps, row, options.trades):
        return stamps
    elif stamps.form.startswith(("epoch", "spreadsheet")):
        clocks = from_midnight(main) if len(columns.used) == 1 else None
    else:
        clocks = replace(stamps, wall=stamps.wall % DAY, form="times of day")
    return _on_named_day(raw_table, columns.main, clocks, series)


def _stated_stamps(raw_table: RawTable, columns: TimeColumns, options: ReadOptions) -> Stamps:
    if columns.parts:
        stamps = from_fields([read_numbers(raw_table.values(index)) for index in columns.parts])
    else:
        timed = (
            columns.clock is not None
            and len(distinct_texts(raw_table.sample(columns.clock))[0]) > 3
        )
        stamps = read_stamps(raw_table.values(columns.main), options, raw_table.place, timed)
    if columns.clock is not None:
        stamps = add_clock(stamps, raw_table.values(columns.clock), options)
    return stamps


def _on_named_day(
    raw_table: RawTable, column: int, clocks: Stamps | None, series: Integers
) -> Stamps:
    """`clocks` is None for times of day that could be read in more than one way."""
    if clocks is None or raw_table.day is None:
        row = int(np.argmin(is_missing(raw_table.sample(column))))
        raise InputError(
            f"{raw_table.place(row)}: times such as {quoted(raw_table.cell(column, row))} are "
            "times of day with no date; write each with its date, as in 2024-01-02 09:30:00"
            + ", or put one date in the file's name, as in ACME_2024-01-02.csv"
            * bool(clocks)
        )
    check_one_day(clocks.wall, clocks.valid, series, raw_table.place)
    form = f"{clocks.form}, on the date in the file's name"
    return replace(clocks, wall=clocks.wall + raw_table.day, form=form, inferred=True)


def read_stamps(column: Column, options: ReadOptions, place: Place, timed: bool) -> Stamps:
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return from_typed(column)
    if is_numeric(kind) or (is_text(kind) and holds_bare_numbers(column)):
        return from_numbers(column, options, place, timed)
    texts = column if is_text(kind) else column.cast(pa.string())
    return from_iso(texts) or from_text(texts, options, place, timed)


def _is_clock(column: Column) -> bool:
    return any(":" in text and read_clock(text) for text in distinct_texts(column)[0])


def _lack_dates(stamps: Stamps, first: int, are_trades: bool) -> bool:
    """A count from midnight passes for an epoch soon after 1970, or for serial days to come."""
    if stamps.form.startswith("spreadsheet"):
        wall = stamps.wall[stamps.valid]
        return bool(np.quantile(wall, 0.9) > _FAR_AHEAD or (are_trades and np.ptp(wall) > _SEASON))
    if are_trades and stamps.form.startswith("epoch"):
        return bool(stamps.wall[first] < _FIRST_TRADES)
    if stamps.wall[first] > 3 * 365 * DAY:
        return False
    wall = stamps.wall[stamps.valid]
    days = wall.min() // DAY, wall.max() // DAY
    if days[0] == days[1] and days[0] in _DAY_ZERO:
        return bool((wall % DAY).any())
    is_early_epoch = stamps.form.startswith("epoch") and days[0] >= 0 and days[1] < 3 * 365
    return bool(is_early_epoch and (wall % (30 * MINUTE)).any())


def _are_dates(stamps: Stamps, options: ReadOptions) -> bool:
    if options.trades:
        return False
    if options.interval and interval_length(normalise_interval(options.interval)) < DAY:
        return False
    others, allowed = 0, 0.1 * np.count_nonzero(stamps.valid)
    for start in range(0, len(stamps.wall), _BLOCK):
        rows = slice(start, start + _BLOCK)
        others += int(np.count_nonzero(stamps.valid[rows] & (stamps.wall[rows] % DAY != 0)))
        if others > allowed:
            return False
    return True


def _in_utc(
    stamps: Stamps, series: Integers, options: ReadOptions, place: Place, priced: Mask
) -> Times:
    wall, valid = stamps.wall, stamps.valid
    if stamps.offsets is None and stamps.zone is not None and is_utc(stamps.zone):
        return Times(wall, valid, "UTC", False)
    # A daily bar belongs to its date wherever it traded, so local midnights are dates too.
    daily = _are_dates(stamps, options)
    pending = valid & (wall % DAY != 0) if daily else valid
    notes, utc, repeated = ["dates at 00:00 UTC"] if daily else [], wall, 0
    if stamps.offsets is not None:
        stated = pending & (stamps.offsets != UNSTATED)
        utc, pending = wall - np.where(stated, stamps.offsets, 0), pending & ~stated
        notes += ["offsets as stated"] if stated.any() else []
    if pending.any():
        zone = stamps.zone or (zone_named(options.timezone) if options.timezone else None)
        notes.append(str(zone) if zone else "no zone stated, so UTC is assumed (see --timezone)")
        if not is_utc(zone := zone or UTC):
            rows, utc = np.flatnonzero(pending), utc.copy()
            utc[rows], repeated = to_utc(
                wall[rows], zone, series[rows], priced[rows], lambda i: place(rows[i])
            )
    if repeated:
        notes.append(f"{repeated:,} in an hour that the clocks repeated, placed by row order")
    return Times(utc, valid, ", ".join(notes), repeated > 0)
