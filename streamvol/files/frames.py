"""pandas and Arrow objects to bars, by the same rules as files."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.files.arrays import Column, text_array
from streamvol.files.layout.time_columns import NoTimesError
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.cells import cell_text
from streamvol.files.parsers.columnar import raw_table_of
from streamvol.files.parsers.raw_table import RawTable, reading
from streamvol.files.series.merge import Part, Prices, merge, read_raw_table
from streamvol.files.values.vocabulary import PRICE_ROLES, meaning

_NAME = "data"
_FLAGS = "|".join(name.replace("_", "-") for name in (*ReadOptions.__struct_fields__, "resample"))
_VALUES = r"dmy|mdy|ymd|fraction|percent|log|NAME\b|NUMBER|LENGTH|ZONE|[.,](?= |$)|[\w,]+$"
# A flag begins a word, so one in a quoted name or within a file's name is left alone.
_FLAG = re.compile(rf"(?<!\S)--({_FLAGS})(?![\w-])(?: ({_VALUES}))?")
_PLACEHOLDERS = (None, "NAME", "NUMBER", "LENGTH", "ZONE")


def read_frame(data: Any, options: ReadOptions) -> Prices:
    """Read bars from a pandas Series or DataFrame, or an Arrow table."""
    return read_for_python(lambda: merge(_parts_of(data, options), options))


def read_for_python(read: Callable[[], Prices]) -> Prices:
    """Run a reader, and put keywords in place of the flags in all that it says."""
    try:
        prices = read()
    except InputError as error:
        raise InputError(_with_keywords(str(error))) from None
    summaries = [_with_keywords(line) for line in prices.summaries]
    return Prices(prices.bars, summaries, [_with_keywords(note) for note in prices.warnings])


def _with_keywords(message: str) -> str:
    """Write date_order="dmy" where a command has --date-order dmy."""

    def keyword(found: re.Match[str]) -> str:
        if found[1] == "trades":
            return found[0].replace("--trades", "trades=True")
        value = "..." if found[2] in _PLACEHOLDERS else f'"{found[2]}"'
        return f"{found[1].replace('-', '_')}={value}"

    return _FLAG.sub(keyword, message)


def _parts_of(data: Any, options: ReadOptions) -> list[Part]:
    with reading(_NAME):
        try:
            return read_raw_table(_raw_table(data), _NAME, "", options)
        except NoTimesError as error:
            raise InputError(
                f"{error}, or give the data a DatetimeIndex, such as pd.bdate_range(...)"
            ) from None


def _raw_table(data: Any) -> RawTable:
    if isinstance(data, pd.Series):
        return _series_table(data)
    if isinstance(data, pd.DataFrame):
        return _frame_table(data)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pa.ChunkedArray):
        return raw_table_of(data if isinstance(data, pa.Table) else pa.table(data), 0)
    raise InputError(
        f"must be a pandas Series or DataFrame or an Arrow table, not {type(data).__name__}; "
        "for bare prices use pd.Series(prices, index=times)"
    )


def _series_table(series: pd.Series[Any]) -> RawTable:
    """Whatever a Series is called, its values are the closes. Its name may be the symbol."""
    raw_table = _frame_table(series.to_frame("close"))
    names = series.name if isinstance(series.name, tuple) else (series.name,)
    texts = [str(name) for name in names if name is not None and name != 0]
    is_field = [bool(meaning(t).role) and not (t.isupper() and len(t) < 5) for t in texts]
    raw_table.symbol = next(
        (t for t, field in zip(texts, is_field, strict=True) if not field), None
    )
    return raw_table


def _frame_table(frame: pd.DataFrame) -> RawTable:
    names, groups = _column_names(frame.columns)
    columns = [_column(frame.iloc[:, place]) for place in range(frame.shape[1])]
    if names == [str(place) for place in range(len(names))]:
        names = [""] * len(names)
    for level in reversed(range(frame.index.nlevels)):
        values = frame.index.get_level_values(level)
        is_time = isinstance(values, pd.DatetimeIndex | pd.PeriodIndex)
        if (
            values.name is None
            and values.dtype.kind in "iu"
            and values.to_numpy().max(initial=0) < 1e7
        ):
            continue  # Row numbers.
        name = "" if values.name is None else str(values.name)
        if is_time and meaning(name).role != "time":
            name = "time"
        elif not is_time and not meaning(name).role and _is_beside_times(frame.index, level):
            name = "symbol"
        names.insert(0, name)
        groups.insert(0, "")
        columns.insert(0, _column(values))
    return RawTable(names, columns, groups if any(groups) else [], first_row=0)


def _is_beside_times(index: pd.Index[Any], level: int) -> bool:
    if index.nlevels != 2:
        return False
    other = index.get_level_values(1 - level)
    return (
        isinstance(other, pd.DatetimeIndex | pd.PeriodIndex)
        or meaning(str(other.name)).role == "time"
    )


def _column_names(columns: pd.Index[Any]) -> tuple[list[str], list[str]]:
    """Each column's field and symbol. With two levels, either may be the outer one."""
    levels = [
        ["" if pd.isna(name) else str(name).strip() for name in columns.get_level_values(level)]
        for level in range(columns.nlevels)
    ]
    if len(levels) == 1:
        return levels[0], [""] * len(columns)
    if len(levels) > 2:
        raise InputError("has more than two levels of columns; keep the symbols and the fields")

    def fields_in(level: list[str]) -> tuple[float, bool]:
        share = sum(meaning(name).role in PRICE_ROLES for name in level) / max(len(level), 1)
        return share, not all(name.isupper() for name in level if name)

    groups, fields = sorted(levels, key=fields_in)
    # A column from reset_index() has its name in the outer level and nothing in the inner.
    pairs = [
        (field, group) if field else (group, "")
        for field, group in zip(fields, groups, strict=True)
    ]
    return [field for field, _ in pairs], [group for _, group in pairs]


def _column(values: Any) -> Column:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).start_time
    if values.dtype != object:
        try:
            return pa.array(values, from_pandas=True)
        except pa.ArrowException, TypeError, ValueError:
            pass
    # Objects can be anything, such as times whose offsets differ, which Arrow would flatten.
    missing = pd.isna(values)
    return text_array(
        ["" if gone else cell_text(v) for v, gone in zip(values, missing, strict=True)]
    )
