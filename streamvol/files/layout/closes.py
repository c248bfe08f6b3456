"""Which columns of a table are series, and which hold each series' fields."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.files.arrays import distinct_texts
from streamvol.files.layout.bar_shape import OHLC, fields_by_shape, is_in_range
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.numbers import holds_numbers, is_missing, read_numbers
from streamvol.files.values.times import TimeColumns
from streamvol.files.values.vocabulary import (
    FACTOR_ROLES,
    PRICE_ROLES,
    UNKNOWN,
    WITHIN_NAME,
    Meaning,
    is_named,
    is_not_a_price,
    is_ticker,
    return_rank,
    split_name,
)

Fields = dict[str, int]  # The column that has each of the PRICE_ROLES and FACTOR_ROLES.
Roles = dict[int, Meaning]  # By column.

NAME_THE_CLOSE = "name the closing prices with --close-column NAME"
NAME_THE_UNIT = "give their unit with --returns fraction, --returns percent or --returns log"
TRADES_ADVICE = "to make bars of trades or quotes, give --trades and --resample LENGTH"


def find_series(
    raw_table: RawTable, roles: Roles, time: TimeColumns, options: ReadOptions, is_long: bool
) -> dict[str, Fields]:
    """By the symbol in the header, or under "" if it has none. A long table has them in rows."""
    if not is_long and options.close_column is None:
        roles = _with_value_as_a_series(raw_table, roles)
    if options.close_column is not None:
        series = _chosen(raw_table, roles, options.close_column, options)
    elif options.returns:
        series = _returns(raw_table, roles, is_long)
    else:
        series = _by_name(raw_table, roles)
        if not is_long and _is_wide_after_all(raw_table, roles, series):
            series = {}
        series = series or _without_names(raw_table, roles, time, options)
    if options.returns:
        return {name: {"close": close_of(fields)} for name, fields in series.items()}
    return series


def close_of(fields: Fields) -> int:
    return fields.get("adjusted", fields.get("close", 0))


def numeric_columns(raw_table: RawTable, roles: Roles) -> list[int]:
    """The columns of numbers whose names do not make them a field of a bar."""
    numeric = [
        index
        for index, found in roles.items()
        if (found.role in ("", "symbol") or is_named(raw_table.names[index], "index"))
        and holds_numbers(raw_table.sample(index))
        and (raw_table.names[index] or _has_values(raw_table, index))
    ]
    if len(numeric) > 1:
        return [index for index in numeric if not _counts_rows(raw_table, index)] or numeric
    return numeric


def could_be_price(name: str) -> bool:
    return is_ticker(name) or not is_not_a_price(name)


def _with_value_as_a_series(raw_table: RawTable, roles: Roles) -> Roles:
    """Beside "Growth" and "Momentum", "Value" is one more series."""
    fields = [index for index, found in roles.items() if found.role in PRICE_ROLES]
    if len(fields) != 1 or not is_named(raw_table.names[fields[0]], "value"):
        return roles
    moving = [
        index
        for index in numeric_columns(raw_table, roles)
        if could_be_price(raw_table.names[index])
        and 2 * len(distinct_texts(sample := raw_table.sample(index))[0]) > len(sample)
    ]
    return roles | {fields[0]: UNKNOWN} if len(moving) > 1 else roles


def _is_wide_after_all(raw_table: RawTable, roles: Roles, series: dict[str, Fields]) -> bool:
    """Among other series, "Acme Value" is the name of a series and not the value of Acme."""
    read = [index for fields in series.values() for index in fields.values()]
    if not read or len(read) > len(series) or any(raw_table.groups):
        return False
    if any(roles[index].role or not split_name(raw_table.names[index])[1].rank for index in read):
        return False
    others = set(numeric_columns(raw_table, roles)).difference(read)
    return any(raw_table.names[i] and could_be_price(raw_table.names[i]) for i in others)


def _returns(raw_table: RawTable, roles: Roles, is_long: bool) -> dict[str, Fields]:
    """The column that is named for returns, or else those that would be taken for prices."""
    ranks = {i: rank for i in roles if (rank := return_rank(raw_table.names[i])) is not None}
    named = [index for index in ranks if ranks[index] == min(ranks.values())]
    closes = _by_name(raw_table, roles)
    if _is_wide_after_all(raw_table, roles, closes):
        closes = {}
    if named and (closes or is_long or ranks[named[0]] < WITHIN_NAME):
        columns = named
    elif closes:
        return closes
    elif not (columns := numeric_columns(raw_table, roles)):
        raise InputError("no column of returns was found; name it with --close-column NAME")
    if len(columns) == 1 and ranks.get(columns[0], WITHIN_NAME) < WITHIN_NAME:
        return {"": {"close": columns[0]}}
    return _each_a_series(raw_table, columns)


def _chosen(
    raw_table: RawTable, roles: Roles, wanted: str, options: ReadOptions
) -> dict[str, Fields]:
    if any(raw_table.groups):
        same = [i for i in roles if raw_table.names[i].casefold() == wanted.casefold()]
        if len({raw_table.groups[i] for i in same}) == len(same) > 0:
            return {raw_table.groups[i]: {"close": i} for i in same}
    index = raw_table.find(wanted, "--close-column")
    found, name = roles.get(index, UNKNOWN), raw_table.names[index]
    if any(raw_table.groups):
        return {raw_table.groups[index]: {"close": index}}
    fields = _best(raw_table, roles.items())
    if found.role not in ("close", "adjusted"):
        is_only_close = not found.role and not _best_closes(roles)
        if is_only_close and is_in_range(raw_table, index, fields, options):
            return {"": fields | {"close": index}}
        is_symbol = name.isupper() and not found.role and return_rank(name) is None
        return {name if is_symbol else "": {"close": index}}
    fields.pop("adjusted", None)
    return {"": fields | {found.role: index}}


def _by_name(raw_table: RawTable, roles: Roles) -> dict[str, Fields]:
    """The series whose closes are named as such, alone or with a symbol."""
    if any(raw_table.groups):
        return _by_symbol(
            raw_table, {i: (raw_table.groups[i], found) for i, found in roles.items()}
        )
    if len(_best_closes(roles)) != 1:
        series = _by_symbol(
            raw_table, {index: split_name(raw_table.names[index]) for index in roles}
        )
        if len(series) > 1 or any(symbol.isupper() for symbol in series):
            return series
        if series:  # "AAPL.Close" names a symbol, and "Daily close" does not.
            return {"": _best(raw_table, roles.items()) | series.popitem()[1]}
    return _by_symbol(raw_table, {index: ("", found) for index, found in roles.items()})


def _by_symbol(raw_table: RawTable, columns: dict[int, tuple[str, Meaning]]) -> dict[str, Fields]:
    grouped: dict[str, Roles] = defaultdict(dict)
    for index, (symbol, found) in columns.items():
        grouped[symbol][index] = found
    series = {}
    for symbol, roles in grouped.items():
        roles = _without_empty_closes(raw_table, roles)
        if closes := _best_closes(roles):
            _refuse_rivals(raw_table, closes)
            series[symbol] = _best(raw_table, roles.items())
    return series


def _without_empty_closes(raw_table: RawTable, roles: Roles) -> Roles:
    """A close that is mostly empty or 0 gives way to a full one, whatever their names."""
    closes = [index for index, found in roles.items() if found.role == "close"]
    if len(closes) < 2:
        return roles
    samples = {index: raw_table.sample(index) for index in closes}
    filled = {i: (~is_missing(own) & (read_numbers(own) != 0)).sum() for i, own in samples.items()}
    empty = {index for index in closes if 2 * filled[index] < max(filled.values())}
    return {index: found for index, found in roles.items() if index not in empty}


def _best_closes(roles: Roles) -> list[int]:
    closes = [found for found in roles.values() if found.role in ("adjusted", "close")]
    best = min(closes, key=lambda found: (found.role != "adjusted", found.rank), default=None)
    return [index for index, found in roles.items() if found == best]


def _refuse_rivals(raw_table: RawTable, rivals: list[int]) -> None:
    if not all(raw_table.are_same(rivals[0], index) for index in rivals[1:]):
        numbers = ", ".join(str(raw_table.first_column + index) for index in rivals[:8])
        raise InputError(
            f"any of {raw_table.titles(rivals)} (columns {numbers}) could be the close; "
            "pick one with --close-column NUMBER"
        )


def _best(raw_table: RawTable, roles: Iterable[tuple[int, Meaning]]) -> Fields:
    # Where both are keys, l is the low and L is something else.
    ranked = sorted(roles, key=lambda item: (item[1].rank, raw_table.names[item[0]].isupper()))
    wanted = PRICE_ROLES + FACTOR_ROLES
    return {found.role: index for index, found in reversed(ranked) if found.role in wanted}


def _without_names(
    raw_table: RawTable, roles: Roles, time: TimeColumns, options: ReadOptions
) -> dict[str, Fields]:
    """No name says "close": the columns are a bar's prices, or each is a series."""
    known, names = _best(raw_table, roles.items()), raw_table.names
    numeric = [i for i in numeric_columns(raw_table, roles) if could_be_price(raw_table.names[i])]
    if [i for i in numeric if not names[i]] == [len(names) - 1] and len(numeric) > 1:
        numeric.pop()  # A spare last cell.
    if not numeric or len(known.keys() & OHLC) > 1:
        among = raw_table.titles(range(len(raw_table.names)))
        has_returns = any(
            return_rank(raw_table.names[index]) is not None
            or "%" in raw_table.cell(index, len(raw_table) - 1)
            for index in roles
        )
        raise InputError(
            f"no column of closing prices was found among {among}; {NAME_THE_CLOSE}"
            + f", or to read returns {NAME_THE_UNIT}" * has_returns
        )
    if len(numeric) == 1:
        return {name: known | fields for name, fields in _each_a_series(raw_table, numeric).items()}
    is_strict = any(raw_table.names[index] for index in numeric)
    if fields := fields_by_shape(raw_table, numeric, time, options, is_strict):
        return {"": fields}
    return _each_a_series(raw_table, numeric)


def _each_a_series(raw_table: RawTable, numeric: list[int]) -> dict[str, Fields]:
    names = [raw_table.names[index] for index in numeric]
    groups = [raw_table.groups[index] for index in numeric] if raw_table.groups else []
    if groups and all(groups):
        is_enough = len(set(groups)) == len(groups)
        names = [g if is_enough else f"{g} {name}" for g, name in zip(groups, names, strict=True)]
    if len(names) == 1:
        return {"" if names[0] == "0" else names[0]: {"close": numeric[0]}}
    if not all(names) or len(set(names)) < len(names) or are_quotes(names):
        raise InputError(
            f"any of {raw_table.titles(numeric)} could be the close; "
            f"pick one with --close-column {'NAME' if all(names) else 'NUMBER'}"
            + f"; {TRADES_ADVICE}"
            * (are_quotes(names) or not any(names))
        )
    return {name: {"close": index} for name, index in zip(names, numeric, strict=True)}


def are_quotes(names: list[str]) -> bool:
    return all(any(name.lower().startswith(side) for name in names) for side in ("bid", "ask"))


def _has_values(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    return any(text.strip() for text in distinct_texts(sample)[0])


def _counts_rows(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    if is_ticker(raw_table.names[index]) or pa.types.is_floating(sample.type):
        return False
    numbers = read_numbers(sample)
    steps = np.diff(numbers[np.isfinite(numbers)])
    return bool(steps.size > 1 and abs(steps[0]) == 1 and (steps == steps[0]).mean() > 0.9)
