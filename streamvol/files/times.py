"""Which columns of a sheet hold its times, and the instants that they stand for."""

from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.engine.bars import EARLIEST_TIME, LATEST_TIME
from streamvol.engine.intervals import DAY, SECOND, interval_length, normalise_interval
from streamvol.files.arrays import Column, Integers, Mask, distinct_texts, is_numeric, is_text
from streamvol.files.date_text import looks_like_date, read_clock
from streamvol.files.number_stamps import from_numbers, holds_bare_numbers
from streamvol.files.numbers import read_numbers
from streamvol.files.options import ReadOptions, check_zone
from streamvol.files.sheet import Sheet
from streamvol.files.stamps import UNSTATED, Place, Stamps, from_fields, from_typed
from streamvol.files.text_stamps import add_clock, clock_texts, from_iso, from_text
from streamvol.files.vocabulary import is_named, meaning
from streamvol.files.zones import is_utc, to_utc, zone_in_title

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_TRIAL_ROWS = 40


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


def find_time_columns(sheet: Sheet, options: ReadOptions) -> TimeColumns:
    if options.time_column is not None:
        main = sheet.find(options.time_column, "--time-column")
        return TimeColumns(main, _find_clock(sheet, main))
    everything = range(len(sheet.names))
    roles = [meaning(name) for name in sheet.names]
    named = [i for i in everything if roles[i].role == "time"]
    parts = _find_parts(sheet)
    sure = [i for i in named if roles[i].rank < 2 and i not in parts and _holds_times(sheet, i)]
    if not sure and len(parts) > 1:
        return TimeColumns(parts[0], parts=parts)
    # An end is read only for want of a start, and an unnamed number only in the first columns.
    dated = (i for i in sorted(everything, key=lambda i: roles[i].role == "end"))
    numbered = [
        i for i in everything if roles[i].role in ("time", "end") or (i < 3 and not roles[i].role)
    ]
    main = (
        _finest(sheet, sure)
        if sure
        else next((i for i in dated if _holds_dates(sheet.sample(i))), None)
    )
    if main is None:
        main = next((i for i in numbered if _holds_times(sheet, i, bool(roles[i].role))), None)
    if main is None and not named:
        raise InputError(
            f"no column of dates or times was found among {sheet.titles(everything)}; "
            "name it with --time-column NAME"
        )
    main = named[0] if main is None else main
    return TimeColumns(main, _find_clock(sheet, main))


def read_times(sheet: Sheet, columns: TimeColumns, series: Integers, options: ReadOptions) -> Times:
    """`series` tells apart the rows of different series, for the hour that clocks repeat."""
    if columns.parts:
        stamps = from_fields([read_numbers(sheet.values(index)) for index in columns.parts])
    else:
        timed = columns.clock is not None and len(_texts(sheet.sample(columns.clock))) > 3
        stamps = _read_stamps(sheet.values(columns.main), options, sheet.place, timed)
    if columns.clock is not None:
        stamps = add_clock(stamps, sheet.values(columns.clock), options)
    if stamps.zone is None:
        titles = " ".join(sheet.names[index] for index in columns.used)
        stamps = replace(stamps, zone=zone_in_title(titles))
    times = _in_utc(stamps, series, options, sheet.place)
    at_end = "ends of bars, kept as they are" * (meaning(sheet.names[columns.main]).role == "end")
    note = ", ".join(filter(None, [stamps.form, times.note, at_end]))
    valid = times.valid & (times.utc >= EARLIEST_TIME) & (times.utc <= LATEST_TIME)
    return Times(times.utc, valid, note, times.inferred or stamps.inferred)


def _read_stamps(column: Column, options: ReadOptions, place: Place, timed: bool) -> Stamps:
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return from_typed(column)
    if is_numeric(kind) or (is_text(kind) and holds_bare_numbers(column)):
        return from_numbers(column, options, place, timed)
    texts = column if is_text(kind) else column.cast(pa.string())
    return from_iso(texts) or from_text(texts, options, place, timed)


def _in_utc(stamps: Stamps, series: Integers, options: ReadOptions, place: Place) -> Times:
    wall, valid = stamps.wall, stamps.valid
    if stamps.offsets is None and stamps.zone is not None and is_utc(stamps.zone):
        return Times(wall, valid, "UTC", False)
    # A daily bar belongs to its date wherever it traded, so local midnights are dates too.
    dated = valid & (wall % DAY == 0)
    intraday = options.interval and interval_length(normalise_interval(options.interval)) < DAY
    daily = dated.sum() >= 0.9 * valid.sum() and not intraday
    pending = valid & ~dated if daily else valid
    notes, utc, repeated = ["dates at 00:00 UTC"] if daily else [], wall, 0
    if stamps.offsets is not None:
        stated = pending & (stamps.offsets != UNSTATED)
        utc, pending = wall - np.where(stated, stamps.offsets, 0), pending & ~stated
        notes += ["offsets as stated"] if stated.any() else []
    if pending.any():
        zone = stamps.zone or (check_zone(options.timezone) if options.timezone else None)
        notes.append(str(zone) if zone else "no zone stated, so UTC is assumed (see --timezone)")
        if not is_utc(zone := zone or UTC):
            rows, utc = np.flatnonzero(pending), utc.copy()
            utc[rows], repeated = to_utc(wall[rows], zone, series[rows], lambda i: place(rows[i]))
    if repeated:
        notes.append(f"{repeated:,} in an hour that the clocks repeated, placed by row order")
    return Times(utc, valid, ", ".join(notes), repeated > 0)


def _texts(sample: Column) -> list[str]:
    return [text for text in distinct_texts(sample)[0] if text.strip()]


def _holds_dates(sample: Column) -> bool:
    kind = sample.type
    if not is_text(kind):
        return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))
    texts = _texts(sample.slice(0, _TRIAL_ROWS * 5))
    texts = [text for text in texts if any(map(str.isdigit, text))][:_TRIAL_ROWS]
    return 2 * sum(map(looks_like_date, texts)) > len(texts)


def _holds_times(sheet: Sheet, index: int, named: bool = True) -> bool:
    sample = sheet.sample(index)
    if _holds_dates(sample):
        return True
    if not (is_numeric(sample.type) or (is_text(sample.type) and holds_bare_numbers(sample))):
        return False
    numbers = read_numbers(sample)
    numbers = numbers[np.isfinite(numbers)]
    if named:
        # Times of day such as 93000 start again every day, and never come as large as a date.
        return bool(numbers.size) and not _is_clock_beside_dates(sheet, index, numbers.max())
    # With no name to go by, only large numbers that keep one direction are times.
    steps = np.diff(numbers)
    steady = min((steps > 0).sum(), (steps < 0).sum()) <= 0.1 * len(steps)
    whole = (numbers % 1 == 0).mean() > 0.9 if numbers.size else False
    return bool(numbers.size and steady and np.median(np.abs(numbers)) > (2e4 if whole else 1e8))


def _is_clock_beside_dates(sheet: Sheet, index: int, largest: float) -> bool:
    others = [name for i, name in enumerate(sheet.names) if i != index]
    beside = any(meaning(name) == ("time", 1) for name in others)
    return beside and largest < 240_001 and not is_named(sheet.names[index], "date", "datum")


def _finest(sheet: Sheet, candidates: list[int]) -> int:
    """Of several columns of times: the one that tells most rows apart, with the least doubt."""

    def merit(index: int) -> tuple[int, int, int]:
        sample = sheet.sample(index)
        texts = _texts(sample)
        zoned = is_numeric(sample.type) or not _holds_dates(sample) or getattr(sample.type, "tz", 0)
        sureness = 2 if _holds_only_days(sample) else 1 if zoned else 0
        return len(texts), -meaning(sheet.names[index]).rank, sureness

    return candidates[0] if len(candidates) == 1 else max(candidates, key=merit)


def _holds_only_days(sample: Column) -> bool:
    trial = sample.slice(0, _TRIAL_ROWS * 5)
    for order in (None, "dmy", "mdy", "ymd"):
        try:
            stamps = _read_stamps(trial, ReadOptions(date_order=order), str, False)
        except InputError:
            continue
        return not (stamps.wall[stamps.valid] % DAY // SECOND).any()
    return False


def _find_parts(sheet: Sheet) -> tuple[int, ...]:
    parts = []
    for part in _PARTS:
        found = [i for i, name in enumerate(sheet.names) if name.strip("<> ").lower() == part]
        if not found or _holds_dates(sheet.sample(found[0])):
            break
        parts.append(found[0])
    return tuple(parts)


def _find_clock(sheet: Sheet, main: int) -> int | None:
    """A column of times of day: named so, or next to the dates and written with colons."""
    for index, name in enumerate(sheet.names):
        named = meaning(name).role == "time" and (meaning(name).rank < 2 or is_named(name, "hour"))
        if index == main or not (named or (abs(index - main) == 1 and not meaning(name).role)):
            continue
        if named and (
            is_named(name, "day", "d", "t", "date") or (name.isupper() and len(name) < 4)
        ):
            named = False  # A day of the month, or a ticker.
        texts = _texts(sheet.sample(index))
        texts = (clock_texts(texts) if named else texts)[:_TRIAL_ROWS]
        clocks = sum(read_clock(text) is not None for text in texts)
        if clocks and 2 * clocks >= len(texts) and _holds_only_days(sheet.sample(main)):
            return index
    return None
