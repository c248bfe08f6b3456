"""A column of written dates, whose order of day, month and year is decided from all of it."""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Column, Integers, Mask, distinct_texts
from streamvol.files.values.date_text import MONTH_ONLY, SURE, Day, date_readings
from streamvol.files.values.eras import in_one_era

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Dates(NamedTuple):
    days: Integers  # Since 1970.
    valid: Mask
    form: str
    inferred: bool  # Whether other rows had a say in what a row means.


def read_dates(
    column: Column, order: str | None, place: Callable[[int], str], intraday: bool
) -> Dates:
    texts, codes = distinct_texts(column)
    in_era, era = in_one_era(texts)
    readings = [date_readings(text) for text in in_era]

    def example(which: int) -> str:
        return f"{quoted(texts[which])} on {place(int(np.argmax(codes == which)))}"

    def read(order: str, form: str) -> Dates:
        days = [found.get(order) or found.get(SURE) or found.get(MONTH_ONLY) for found in readings]
        return _dates(days, codes, form + f", {era}" * bool(era))

    open_ones = [i for i, found in enumerate(readings) if found and SURE not in found]
    if all(MONTH_ONLY in readings[i] for i in open_ones):
        first = next((text for text, found in zip(texts, readings, strict=True) if found), "")
        dates = read(order or SURE, "year first" if era or first[:4].isdigit() else "month names")
        if open_ones and np.median(_gaps(dates) if _gaps(dates).size else 999) > 92:
            raise InputError(f"{example(open_ones[0])} has no year; write the dates with years")
        return dates
    if order:
        misfits = [i for i in open_ones if order not in readings[i]]
        if misfits:
            raise InputError(f"{example(misfits[0])} is not {_ORDERS[order]}; check --date-order")
        return read(order, _ORDERS[order])
    possible = [name for name in _ORDERS if all(name in readings[i] for i in open_ones)]
    if not possible:
        raise InputError(_mixture(readings, open_ones, example))
    candidates = {name: read(name, _ORDERS[name])._replace(inferred=True) for name in possible}
    if chosen := _likeliest(candidates, intraday, dotted="." in texts[open_ones[0]]):
        return chosen
    raise InputError(
        f"dates such as {example(open_ones[0])} could be "
        + " or ".join(_ORDERS[name] for name in possible)
        + "; say which with "
        + " or ".join(f"--date-order {name}" for name in possible)
    )


def days_from_fields(year: Integers, month: Integers, day: Integers) -> tuple[Integers, Mask]:
    """Days since 1970, and which of them exist."""
    valid = (year >= 1000) & (year <= 9998) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    first, beyond = (m.astype("datetime64[D]").astype(np.int64) for m in (months, following))
    return first + day - 1, valid & (day <= beyond - first)


def _dates(days: list[Day | None], codes: Integers, form: str) -> Dates:
    fields = np.array([day or (9999, 0, 0) for day in days], np.int64).reshape(-1, 3)
    year, month, day = (field[codes] for field in fields.T)
    if (short := year < 100).any():
        year[short] = _full_years(year[short])
        form += ", two-digit years"
    return Dates(*days_from_fields(year, month, day), form, bool(short.any()))


def _full_years(short: Integers) -> Integers:
    """The latest years that are not in the future, and earlier ones if the rows span a century."""
    latest = date.today().year + 1
    years = latest - (latest - short) % 100
    steps = np.diff(years, prepend=years[0])
    centuries = np.cumsum((steps <= -98).astype(int) - (steps >= 98))
    full: Integers = years + 100 * (centuries - centuries.max())
    return full


def _mixture(
    readings: list[dict[str, Day]], open_ones: list[int], example: Callable[[int], str]
) -> str:
    commonest = max(_ORDERS, key=lambda name: sum(name in readings[i] for i in open_ones))
    misfit = next(i for i in open_ones if commonest not in readings[i])
    other = next(iter(readings[misfit]))
    proof = next(i for i in open_ones if other not in readings[i])
    return (
        f"the dates are not all in one order of day, month and year: "
        f"compare {example(proof)} with {example(misfit)}"
    )


def _likeliest(candidates: dict[str, Dates], intraday: bool, dotted: bool) -> Dates | None:
    """Drop the readings that make a far worse series than another, and see if one is left."""
    faults: list[Callable[[Dates], bool]] = [_is_yearly, _has_long_gaps]
    if intraday:
        faults.append(lambda dates: bool(_gaps(dates).size and _gaps(dates).min() > 7))
    left = list(candidates.values())
    if all(np.array_equal(dates.days, left[0].days) for dates in left):
        return left[0]
    fewest = min(map(_turns, left))
    left = [dates for dates in left if _turns(dates) <= 2 * fewest]
    for fault in faults:
        left = [dates for dates in left if not fault(dates)] or left
    if all(np.array_equal(dates.days, left[0].days) for dates in left):
        return left[0]._replace(form=left[0].form + ", going by the spacing")
    if dotted and len(left) == 2 and left[0] is candidates.get("dmy") and "ymd" not in candidates:
        return left[0]._replace(form="day first, as dates with points are")
    return None


def _gaps(dates: Dates) -> Integers:
    days = np.unique(dates.days[dates.valid])
    return days[1:] - days[:-1]


def _turns(dates: Dates) -> int:
    """How often the rows step against their usual direction."""
    steps = np.diff(dates.days[dates.valid])
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def _is_yearly(dates: Dates) -> bool:
    gaps = _gaps(dates)
    return bool(gaps.size > 1 and np.median(gaps) > 360 and "two-digit" in dates.form)


def _has_long_gaps(dates: Dates) -> bool:
    """Months that are read as days come in runs of twelve, a year apart."""
    gaps = _gaps(dates)
    return bool(gaps.size and gaps.max() > 300 and gaps.max() > 20 * np.median(gaps))
