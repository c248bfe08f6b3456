"""Columns of times that are bare numbers: epochs, YYYYMMDD and spreadsheet serial days."""

import re
from dataclasses import replace
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.data.intervals import DAY, SECOND
from streamvol.data.times import NANOSECONDS_IN, epoch_unit
from streamvol.files.arrays import (
    Column,
    Floats,
    Integers,
    Mask,
    is_text,
    to_arrow,
    to_mask,
    to_numpy,
)
from streamvol.files.options import ReadOptions
from streamvol.files.values.date_text import (
    date_readings,
)
from streamvol.files.values.numbers import read_numbers
from streamvol.files.values.stamps import TRIAL_ROWS, Place, Stamps, from_fields, scaled
from streamvol.files.values.text_stamps import from_text

_MOST = 0.9
_YEAR = 365 * 86_400
_SERIAL_OF_1970 = 25_569
_SERIAL_OF_2100 = 73_051
_YYYMMDD = (r"^(1\d\d|[7-9]\d)(\d\d)(\d\d)$", r"\1/\2/\3")  # As Taiwan counts years.
_COMPACT = "YYYYMMDDhhmmss"


class NoEpochError(InputError):
    """The numbers are no dates, though they may be times of day."""


def holds_bare_numbers(column: Column) -> bool:
    trial = column.slice(0, TRIAL_ROWS)
    bare = to_mask(pc.match_substring_regex(trial, r"^\s*-?\d+([.,]\d*)?([eE]\+?\d+)?\s*$"))
    return bool(2 * bare.sum() > to_mask(pc.match_substring_regex(trial, r"\d")).sum())


def from_numbers(column: Column, options: ReadOptions, place: Place, timed: bool) -> Stamps:
    whole, fraction, valid = _split_numbers(column)
    known = whole if valid.all() else whole[valid]
    if not known.size:
        return Stamps(whole, valid, "")
    trial = known[:: len(known) // TRIAL_ROWS + 1]
    if fraction is None and (compact := _from_compact(whole, valid, trial, options)):
        return compact
    low, high = int(known.min()), int(known.max())
    middle = abs(int(np.sort(trial)[len(trial) // 2]))
    if max(-low, high) >= 1e8 or not (known % 60).any():
        return _from_epochs(whole, fraction, valid, trial)
    if fraction is None and high > _SERIAL_OF_2100:
        width = 8 if middle >= 1e6 else 6
        texts = [str(number).zfill(width) for number in trial.tolist()]
        if np.mean([bool(date_readings(text)) for text in texts]) >= _MOST:
            digits = pc.utf8_lpad(to_arrow(whole, valid=valid).cast(pa.string()), width, "0")
            return from_text(digits, options, place, timed)
        if np.mean([bool(date_readings(re.sub(*_YYYMMDD, str(n)))) for n in trial]) >= _MOST:
            digits = to_arrow(whole, valid=valid).cast(pa.string())
            return from_text(pc.replace_substring_regex(digits, *_YYYMMDD), options, place, timed)
    # Before 1970 a serial day could as well count from 1970; only a serial spares Sundays.
    weekdays = len(np.unique(known)) >= 14 and not (known % 7 == 1).any()
    if low > 1 and middle < _SERIAL_OF_2100 and (high >= _SERIAL_OF_1970 or weekdays):
        tick = SECOND // 1000 if options.trades else SECOND  # Bars start on the second.
        ticks = 0 if fraction is None else np.rint(fraction * (DAY // tick)).astype(np.int64)
        wall = (whole - _SERIAL_OF_1970) * DAY + ticks * tick
        valid = valid & (whole < _SERIAL_OF_2100)
        return Stamps(wall, valid, "spreadsheet serial days", inferred=True)
    row = int(np.argmax(valid))
    raise NoEpochError(
        f"{place(row)}: the time {whole[row]} is not a date or an epoch; "
        "name the column of times with --time-column NAME"
    )


def _split_numbers(column: Column) -> tuple[Integers, Floats | None, Mask]:
    """Whole parts and fractions, apart, since a float cannot hold an epoch in nanoseconds."""
    if is_text(column.type):
        try:
            column.slice(0, TRIAL_ROWS).cast(pa.int64())
            column = column.cast(pa.int64())
        except pa.ArrowInvalid:
            column = pc.replace_substring(column, ",", ".")
    if pa.types.is_integer(column.type):
        whole = to_numpy(column.cast(pa.int64(), safe=False), np.int64, 0)
        return whole, None, to_mask(pc.is_valid(column))
    numbers = read_numbers(column)
    valid = np.abs(numbers) < 9e18
    numbers = np.where(valid, numbers, 0)
    whole = np.floor(numbers)
    # Beyond 2**53 the last digits are noise: round such nanoseconds to a microsecond.
    exact = np.where(np.abs(whole) > 2**55, (whole.astype(np.int64) + 500) // 1000 * 1000, 0)
    fraction = numbers - whole
    whole = np.where(exact != 0, exact, whole.astype(np.int64))
    return whole, fraction if fraction.any() else None, valid


def _from_compact(
    whole: Integers, valid: Mask, trial: Integers, options: ReadOptions
) -> Stamps | None:
    """YYYYMMDD and its longer and shorter kin, if nearly every number is one."""
    digits = len(str(int(np.sort(trial)[len(trial) // 2])))
    if digits == len(_COMPACT) + 3:
        stamps = _from_compact(whole // 1000, valid, trial // 1000, options)
        return stamps and replace(stamps, wall=stamps.wall + whole % 1000 * 1000)
    if digits not in range(4, len(_COMPACT) + 1, 2) or (digits == 6 and options.date_order):
        return None
    form = _COMPACT[:digits]

    def read(numbers: Integers) -> Stamps:
        year = numbers // 10 ** (digits - 4)
        rest = [numbers // 10**shift % 100 for shift in range(digits - 6, -1, -2)]
        stamps = from_fields([field.astype(np.float64) for field in (year, *rest)])
        return Stamps(stamps.wall, stamps.valid & (year >= 1700) & (year <= 2100), form)

    if read(trial).valid.mean() < _MOST or (
        digits > 8 and len(trial) > 3 and not (trial % 60).any()
    ):
        return None
    stamps = read(whole)
    return replace(stamps, valid=stamps.valid & valid)


def _from_epochs(whole: Integers, fraction: Floats | None, valid: Mask, trial: Integers) -> Stamps:
    unit = _unit_of(trial)
    sizes = np.abs(whole)
    year = _YEAR * 10**9 // NANOSECONDS_IN[unit]
    near, far = sizes < year, sizes >= 1000 * year if unit != "ns" else np.zeros(len(whole), bool)
    form, units = f"epoch {unit}", {unit: valid}
    # Rows in 1970 with none for years after are not from 1970: the unit changes partway.
    if (valid & far).any() or ((valid & near).any() and _leaves_a_gap(sizes[valid], year)):
        form = "epochs in mixed units"
        kinds = np.searchsorted([3e10, 3e13, 3e16], sizes)
        units = {name: valid & (kinds == kind) for kind, name in enumerate(NANOSECONDS_IN)}
    wall, good = np.zeros(len(whole), np.int64), np.zeros(len(whole), bool)
    for name, rows in units.items():
        times, fits = scaled(whole, name)
        if fraction is not None:
            times = times + np.rint(fraction * NANOSECONDS_IN[name] / 1000).astype(np.int64)
        np.copyto(wall, times, where=rows)
        good |= rows & fits
    if len(units) > 1:
        good &= (wall > 20 * _YEAR * SECOND) & (wall < 130 * _YEAR * SECOND)
    return Stamps(wall, good, form, UTC, inferred=len(units) > 1)


def _unit_of(epochs: Integers) -> str:
    units = list(NANOSECONDS_IN)
    unit = epoch_unit(float(np.quantile(np.abs(epochs.astype(np.float64)), _MOST)))
    # Near 1970 the size says little, but no bars fall only on whole thousands of minutes.
    while unit != "ns" and len(np.unique(epochs)) > 4:
        if (epochs % (60_000 * 10**9 // NANOSECONDS_IN[unit])).any():
            break
        unit = units[units.index(unit) + 1]
    return unit


def _leaves_a_gap(sizes: Integers, year: int) -> bool:
    later = sizes[sizes >= year]
    return bool(later.size and later.min() > 20 * year)
