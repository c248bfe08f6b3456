"""Columns of numbers, however they are written."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import (
    Column,
    Floats,
    Integers,
    Mask,
    chunks_of,
    distinct_texts,
    is_numeric,
    is_text,
    joined,
    to_arrow,
    to_mask,
    to_numpy,
)
from streamvol.files.parsers.raw_table import RawTable

type MarkRule = Callable[[RawTable, list[int]], tuple[str, str]]

MISSING = ("", ".", "-", "--", "null", "NULL", "NA", "N/A", "n/a", "nan", "NaN", "None", "#N/A")

_MISSING = r"(?i)^[\s.?–—-]*$|^\s*(null|none|nil|nan|nat|n[./]?[ade]\.?|<na>|\\n|#[a-z/].*)\s*$"
_CURRENCY = (
    r"[A-Z]{0,2}\p{Sc}|USDT?|EUR|GB[PXp]|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|BRL|MXN|ZAR"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|TRY|RUB|IDR|zł|Kč|Ft|TL|Rp|Rs\.?|kr\.?|Fr\.?|R|p|руб\.?|円|元|원"
)
_REWRITES = (
    (r"^[\s'=\"]+|[\s\"]+$|\p{Cf}", ""),
    (r"[−–—‐‒]", "-"),
    (rf"^([-+(]?)\s*(?:{_CURRENCY})\s*", r"\1"),
    (rf"\s*(?:{_CURRENCY})\s*([-)]?)$", r"\1"),
    (r"(\d)[.,]-+$", r"\1"),  # 12.- is a round 12.
    (r"^\(\s*(.*?)\s*\)$|^(.*\d)\s*-$", r"-\1\2"),
    (r"^\+\s*|^(-)\s+", r"\1"),
    (r"(\d)[ '’_](\d\d\d)", r"\1\2"),
    (r"(\d)[ '’_](\d\d\d)", r"\1\2"),  # Again, since matches cannot overlap.
)
_MULTIPLES = {"[kK]": 1e3, "M": 1e6, "B": 1e9, "T": 1e12, "[万萬]": 1e4, "[亿億]": 1e8}
_ANY_SUFFIX = r"\s*[kKMBT万萬亿億%]$"
# Thousands come in threes, or in India in twos before the last three.
_WELL_FORMED = {
    mark: rf"^-?((\d+|[1-9]\d{{0,2}}([{other}]\d\d\d)+|[1-9]\d?([{other}]\d\d)+[{other}]\d\d\d)"
    rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d{{1,3}})?$"
    for mark, other in (".,", ",.")
}
_NUMBER_LIKE = re.compile(r"[^\d:/]{0,5}\d[\d.,'’\s]*([eE][-+]?\d+)?[^\d:/]{0,5}")
_PLAIN = r"^-?\d*\.?\d*$"
_TRIAL_ROWS = 64


def looks_like_number(cell: str) -> bool:
    """A quick and generous test, for finding where a table starts."""
    return len(cell) < 64 and bool(_NUMBER_LIKE.fullmatch(cell.strip()))


def read_numbers(column: Column, mark: str = ".", multiples: bool = False) -> Floats:
    """NaN wherever there is no number. With `multiples`, 2.3M is 2,300,000."""
    if pa.types.is_decimal(column.type):
        column, mark = column.cast(pa.string()), "."  # A direct cast can be off in the last digit.
    if is_numeric(column.type):
        return to_numpy(column.cast(pa.float64(), safe=False), np.float64, np.nan)
    if not is_text(column.type):
        return np.full(len(column), np.nan)
    return joined([_read_text(chunk, mark, multiples) for chunk in chunks_of(column)], np.float64)


def sample_numbers(raw_table: RawTable, index: int, mark: str | None) -> Floats:
    """Read a column's first rows to see how they lie, for which either decimal mark will do."""
    sample = raw_table.sample(index)
    mark = mark or _shown_mark([sample] if is_text(sample.type) else []) or "."
    return read_numbers(sample, mark, multiples=True)


def is_missing(column: Column) -> Mask:
    """Which cells are empty, or say in some way that there is no value."""
    nulls = to_mask(pc.is_null(column, nan_is_null=True))
    return nulls | _matches(column, _MISSING) if is_text(column.type) else nulls


def holds_numbers(sample: Column) -> bool:
    """Whether most of the cells that hold anything are numbers."""
    if not is_text(sample.type):
        return is_numeric(sample.type)
    sample = sample.slice(0, 4 * _TRIAL_ROWS)
    numbers = np.logical_or(*_well_formed(_cleaned(sample)))
    return bool(2 * numbers.sum() >= (~is_missing(sample)).sum())


def currency_signs(column: Column) -> list[str]:
    """List the different signs and codes of currencies that stand in a column of numbers."""
    if not is_text(column.type):
        return []
    found = pc.extract_regex(pc.utf8_normalize(column, "NFKC"), f"(?P<sign>{_CURRENCY})")
    return [sign for sign in distinct_texts(pc.struct_field(found, "sign"))[0] if sign]


def decimal_mark(
    raw_table: RawTable, closes: list[int], unproven: MarkRule | None = None
) -> tuple[str, str]:
    """The table's decimal mark, and what the summary should say of it.

    `unproven` decides where no cell shows the mark. By default the columns are taken for prices.
    """
    texts = [index for index in closes if is_text(raw_table.columns[index].type)]
    if not texts:
        return ".", ""
    mark = _shown_mark([raw_table.sample(index) for index in texts[:50]]) or _shown_mark(
        [raw_table.values(index) for index in texts]
    )
    if mark is None:
        others = [index for index in range(min(len(raw_table.names), 50)) if index not in closes]
        samples = [raw_table.sample(index) for index in others]
        mark = _shown_mark([sample for sample in samples if is_text(sample.type)])
    if mark is None:
        return (unproven or _mark_of_prices)(raw_table, texts)
    return mark, "decimal comma" if mark == "," else ""


def _read_text(chunk: pa.Array, mark: str, multiples: bool) -> Floats:
    if mark == ".":
        try:
            # A cast that fails is slow, so try a little first.
            chunk.slice(0, _TRIAL_ROWS).cast(pa.float64())
            return to_numpy(chunk.cast(pa.float64()), np.float64, np.nan)
        except pa.ArrowInvalid:
            pass
    numbers = np.full(len(chunk), np.nan)
    rest = ~_convert(chunk, mark, numbers, np.arange(len(chunk)))
    texts, rows = _cleaned(chunk.filter(to_arrow(rest))), np.flatnonzero(rest)
    scale = np.ones(len(rows))
    for suffix, size in _MULTIPLES.items() if multiples else ():
        scale[_matches(texts, suffix + "$")] = size
        texts = pc.replace_substring_regex(texts, rf"\s*{suffix}$", "")
    _convert(texts, mark, numbers, rows)
    with np.errstate(over="ignore"):
        numbers[rows] *= scale
    return numbers


def _convert(texts: pa.Array, mark: str, numbers: Floats, rows: Any) -> Mask:
    """Put the texts that are well formed into their rows of `numbers`, and say which they were."""
    good = _matches(texts, _WELL_FORMED[mark])
    digits = pc.replace_substring(texts.filter(to_arrow(good)), "," if mark == "." else ".", "")
    if mark == ",":
        digits = pc.replace_substring(digits, ",", ".")
    numbers[rows[good]] = to_numpy(digits.cast(pa.float64()), np.float64, np.nan)
    return good


def _cleaned(texts: Column) -> Column:
    if _matches(texts, _PLAIN).all():
        return texts
    texts = pc.utf8_normalize(texts, "NFKC")
    for pattern, replacement in _REWRITES:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _matches(texts: Column, pattern: str) -> Mask:
    return to_mask(pc.match_substring_regex(texts, pattern))


def _well_formed(texts: Column) -> tuple[Mask, Mask]:
    return _matches(texts, _WELL_FORMED["."]), _matches(texts, _WELL_FORMED[","])


def _shown_mark(columns: list[Column]) -> str | None:
    """The mark that most cells need, of those that can be read only one way."""
    points = commas = 0
    for column in columns:
        marked = column.filter(to_arrow(_matches(column, "[.,．，]")))
        point, comma = _well_formed(pc.replace_substring_regex(_cleaned(marked), _ANY_SUFFIX, ""))
        points += int((point & ~comma).sum())
        commas += int((comma & ~point).sum())
    return None if points == commas == 0 else "." if points >= commas else ","


def _mark_of_prices(raw_table: RawTable, closes: list[int]) -> tuple[str, str]:
    """Every mark has three digits after it, as in 1,234, so it could be either kind."""
    for index in closes:
        column = raw_table.values(index)
        if not (rows := marked_rows(column)).size:
            continue
        # Prices that pass through a thousand leap when they are read the wrong way.
        leaps = {mark: _leaps(read_numbers(column, mark)) for mark in ".,"}
        if leaps["."] != leaps[","]:
            return (".", "") if leaps["."] < leaps[","] else (",", "decimal comma")
        example = raw_table.cell(index, rows[0])
        if "," not in example and raw_table.separator != ";":
            return ".", f"the point in {quoted(example)} taken as decimal (see --decimal)"
        raise unclear_mark(raw_table, index, rows[0])
    return ".", ""


def marked_rows(column: Column) -> Integers:
    """Find the cells that have a point or a comma between digits."""
    return np.flatnonzero(_matches(column, r"\d[.,]\d"))


def unclear_mark(raw_table: RawTable, index: int, row: int) -> InputError:
    return InputError(
        f"{raw_table.place(row)}: the mark in {quoted(raw_table.cell(index, row))} could be a "
        "decimal mark or divide thousands; say which is decimal with --decimal . or --decimal ,"
    )


def _leaps(numbers: Floats) -> int:
    sizes = np.log10(numbers[np.isfinite(numbers) & (numbers > 0)])
    return int((np.abs(np.diff(sizes)) > 2.5).sum())
