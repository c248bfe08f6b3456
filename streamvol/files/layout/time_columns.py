"""Which columns of a table hold its times."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.data.intervals import DAY
from streamvol.files.arrays import Column, distinct_texts, is_numeric, is_text
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.date_text import looks_like_date, read_clock
from streamvol.files.values.day_clock import from_midnight
from streamvol.files.values.number_stamps import holds_bare_numbers
from streamvol.files.values.numbers import read_numbers
from streamvol.files.values.stamps import TRIAL_ROWS, Stamps
from streamvol.files.values.text_stamps import clock_texts
from streamvol.files.values.times import TimeColumns, read_stamps
from streamvol.files.values.vocabulary import is_named, meaning, trade_meaning

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_FEW = 40  # Distinct values to look at one by one.
_LAST_RESORT = 2  # The rank of names like "index" and "month".


class NoTimesError(InputError):
    """No column holds dates or times."""


def find_time_columns(raw_table: RawTable, options: ReadOptions) -> TimeColumns:
    if options.time_column is not None:
        main, *rest = raw_table.find_all(options.time_column, "--time-column")
        if len(rest) > 1:
            return TimeColumns(main, parts=(main, *rest)[: len(_PARTS)])
        return TimeColumns(main, rest[0] if rest else _find_clock(raw_table, main))
    roles = [meaning(name) for name in raw_table.names]
    named = [index for index, found in enumerate(roles) if found.role == "time"]
    parts = _find_parts(raw_table)
    sure = [
        index
        for index in named
        if roles[index].rank < _LAST_RESORT
        and index not in parts
        and _holds_times(raw_table, index)
    ]
    if not sure and len(parts) > 1:
        return TimeColumns(parts[0], parts=parts)
    if options.trades:
        sure = _of_trades(raw_table, sure)
    # A column that is named for times but holds none is chosen too, so that the error names it.
    likely = chain(_by_content(raw_table), named, _from_midnight(raw_table))
    found = _finest(raw_table, sure) if sure else next(likely, None)
    if found is None:
        raise NoTimesError(
            f"no column of dates or times was found among {raw_table.titles(range(len(roles)))}; "
            "name it with --time-column NAME"
        )
    return TimeColumns(found, _find_clock(raw_table, found))


def date_columns(raw_table: RawTable) -> list[int]:
    """The columns that could each be the times of a table, if there are several."""
    roles = [meaning(name.partition(".")[0].partition("_")[0]).role for name in raw_table.names]
    found = [
        index
        for index, name in enumerate(raw_table.names)
        if meaning(name).role in ("", "time")
        and (
            holds_dates(raw_table.sample(index).slice(0, _FEW))
            or (roles[index] == "time" and len(name) > 3 and _holds_times(raw_table, index))
        )
    ]
    return found if len(found) > 1 else []


def _by_content(raw_table: RawTable) -> Iterator[int]:
    """The likeliest first: written dates, then numbers. A bar's end comes after its start."""
    roles = [meaning(name).role for name in raw_table.names]
    order = sorted(range(len(roles)), key=lambda index: roles[index] == "end")
    yield from (index for index in order if holds_dates(raw_table.sample(index)))
    for index in order:
        at_edge = (index < 3 or index == len(roles) - 1) and not roles[index]
        is_steady = at_edge and _keeps_direction(raw_table.sample(index))
        if (is_steady or roles[index] in ("time", "end")) and _holds_times(raw_table, index):
            yield index


def _of_trades(raw_table: RawTable, named: list[int]) -> list[int]:
    """A trade's id rises as its time does, and passes for an epoch in seconds."""
    others = [i for i, name in enumerate(raw_table.names) if trade_meaning(name).role != "id"]
    named = [index for index in named if index in others] or named
    fine = [index for index in named or others if _holds_fine_epochs(raw_table.sample(index))]
    if fine or named:
        return fine[:1] or named
    return [i for i in _by_content(raw_table) if not _counts_by_one(raw_table.sample(i))][:1]


def _counts_by_one(sample: Column) -> bool:
    steps = np.abs(np.diff(read_numbers(sample)))
    return bool(steps.all() and 2 * (steps == 1).sum() > len(steps))


def _holds_fine_epochs(sample: Column) -> bool:
    """Whether these are milliseconds, or finer, of a time at which trades were recorded."""
    if not (np.nan_to_num(read_numbers(sample)) > 1e11).mean() > 0.9:
        return False
    stamps = _trial_stamps(sample)
    return bool(stamps and 20 < np.median(stamps.wall[stamps.valid]) / (365 * DAY) < 100)


def _from_midnight(raw_table: RawTable) -> Iterator[int]:
    if raw_table.names and not raw_table.names[0] and from_midnight(raw_table.values(0)):
        yield from [0] * _keeps_direction(raw_table.values(0))


def _texts(sample: Column) -> list[str]:
    return [text for text in distinct_texts(sample)[0] if text.strip()]


def holds_dates(sample: Column) -> bool:
    kind = sample.type
    if not is_text(kind):
        return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))
    texts = [text for text in _texts(sample.slice(0, TRIAL_ROWS)) if any(map(str.isdigit, text))]
    return 2 * sum(map(looks_like_date, texts[:_FEW])) > len(texts[:_FEW])


def _holds_times(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    if holds_dates(sample):
        return True
    if not (is_numeric(sample.type) or (is_text(sample.type) and holds_bare_numbers(sample))):
        return False
    # 93000 beside a column of dates is a time of day, though alone it might be an epoch.
    others = [other for other in range(min(len(raw_table.names), _FEW)) if other != index]
    if _is_clock(sample, named=True) and any(
        meaning(raw_table.names[other]) == ("time", 1) or holds_dates(raw_table.sample(other))
        for other in others
    ):
        return "dat" in raw_table.names[index].casefold()
    return _trial_stamps(sample) is not None


def _keeps_direction(sample: Column) -> bool:
    """With no name to go by, only large numbers that rise or fall steadily may be times."""
    numbers = read_numbers(sample)
    if not (numbers := numbers[np.isfinite(numbers)]).size:
        return False
    steps = np.diff(numbers)
    steady = min((steps > 0).sum(), (steps < 0).sum()) <= 0.1 * len(steps)
    return bool(steady and np.median(np.abs(numbers)) > (1e7 if len(numbers) < 20 else 2e4))


def _finest(raw_table: RawTable, candidates: list[int]) -> int:
    """Of several columns of times: the one that tells most rows apart, with the least doubt."""

    def merit(index: int) -> tuple[int, int, bool, bool]:
        sample = raw_table.sample(index)
        stamps = _trial_stamps(sample)
        zoned = stamps is not None and (stamps.zone is not None or stamps.offsets is not None)
        return len(_texts(sample)), -meaning(raw_table.names[index]).rank, _are_days(stamps), zoned

    return candidates[0] if len(candidates) == 1 else max(candidates, key=merit)


def _trial_stamps(sample: Column) -> Stamps | None:
    """The first rows, in whatever order of day and month fits them."""
    for order in (None, "dmy", "mdy", "ymd"):
        with suppress(InputError):
            stamps = read_stamps(sample, ReadOptions(date_order=order, timezone="UTC"), str, False)
            return stamps if stamps.valid.any() else None
    return None


def _are_days(stamps: Stamps | None) -> bool:
    return stamps is not None and not (stamps.wall[stamps.valid] % DAY).any()


def _find_parts(raw_table: RawTable) -> tuple[int, ...]:
    parts = []
    for part in _PARTS:
        found = [index for index, name in enumerate(raw_table.names) if is_named(name, part)]
        if not found or holds_dates(raw_table.sample(found[0])):
            break
        parts.append(found[0])
    return tuple(parts)


def _find_clock(raw_table: RawTable, main: int) -> int | None:
    """A column of times of day: named so, or next to the dates."""
    for index, name in enumerate(raw_table.names):
        role, rank = meaning(name)
        named = (role == "time" and rank < _LAST_RESORT) or is_named(name, "hour")
        # Not a day of the month, nor a ticker.
        named = named and len(name) > 2 and not is_named(name, "day", "date")
        if index == main or not (named or (abs(index - main) == 1 and role in ("", "time"))):
            continue
        dates = raw_table.sample(main)
        # Bare numbers are times of day only where a date has several rows.
        named = named or (not name and main < index < len(raw_table.names) - 1)
        named = named and (len(dates) == 1 or len(_texts(dates)) < 0.9 * len(dates))
        if _is_clock(raw_table.sample(index), named) and _are_days(_trial_stamps(dates)):
            return index
    return None


def _is_clock(sample: Column, named: bool) -> bool:
    """Unless the column is `named` for them, times of day must have their colons."""
    texts = _texts(sample)
    texts = (clock_texts(texts) if named else texts)[:_FEW]
    clocks = sum(read_clock(text) is not None for text in texts)
    return clocks > 0 and clocks >= len(texts) - max(1, len(texts) // 10)
