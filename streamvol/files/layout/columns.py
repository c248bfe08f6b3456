"""Which columns of a table hold its symbols and prices."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.files.arrays import distinct_texts, is_text
from streamvol.files.layout.bar_shape import OHLC, fields_by_shape
from streamvol.files.layout.time_columns import find_time_columns
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.date_text import looks_like_date, read_clock
from streamvol.files.values.numbers import holds_numbers, read_numbers
from streamvol.files.values.times import TimeColumns
from streamvol.files.values.vocabulary import (
    PRICE_ROLES,
    UNKNOWN,
    Meaning,
    is_initial,
    is_named,
    is_not_a_price,
    meaning,
    split_name,
)

Fields = dict[str, int]  # The column that has each of the PRICE_ROLES.

_NAME_THE_CLOSE = "name the closing prices with --close-column NAME"


@dataclass(frozen=True)
class ColumnPlan:
    time: TimeColumns
    symbol: int | None
    interval: int | None
    series: dict[str, Fields]  # By the symbol in the header, or under "" if it has none.
    has_revisions: bool

    @property
    def closes(self) -> list[int]:
        return [fields.get("adjusted", fields.get("close", 0)) for fields in self.series.values()]

    def used(self, roles: Collection[str]) -> set[int]:
        """The columns of times and labels, and of the prices that have these roles."""
        prices = [fields[r] for fields in self.series.values() for r in roles if r in fields]
        labels = [index for index in (self.symbol, self.interval) if index is not None]
        return {*self.time.used, *labels, *prices}


def plan_columns(raw_table: RawTable, options: ReadOptions) -> ColumnPlan:
    time = find_time_columns(raw_table, options)
    roles = _meanings(raw_table, time)
    symbol = _find_symbol(raw_table, roles, options)
    interval = next((i for i, found in roles.items() if found.role == "interval"), None)
    roles = {i: found for i, found in roles.items() if i not in (symbol, interval)}
    if options.close_column is not None:
        series = _chosen(raw_table, roles, options.close_column)
    else:
        series = _by_name(raw_table, roles) or _without_names(raw_table, roles, time, options)
    has_revisions = any(found.role == "revision" for found in roles.values())
    plan = ColumnPlan(time, symbol, interval, series, has_revisions)
    if len(series) > 1:
        if symbol is not None:
            raise InputError(
                f"any of {raw_table.titles(plan.closes)} could be the close; {_NAME_THE_CLOSE}"
            )
        if (name := raw_table.names[time.main]) and raw_table.names.count(name) > 1:
            raise InputError(
                "holds tables side by side, each with its own dates; pick one with "
                "--time-column NUMBER and --close-column NUMBER"
            )
    return plan


def _meanings(raw_table: RawTable, time: TimeColumns) -> dict[int, Meaning]:
    """What each other name means, bearing in mind that C, LOW and SPOT are also tickers."""
    names = {index: name for index, name in enumerate(raw_table.names) if index not in time.used}
    roles = {index: meaning(name) for index, name in names.items()}
    unknown = [name for index, name in names.items() if not roles[index].role and name]
    is_bar = {found.role for found in roles.values()}.issuperset(OHLC) and len(unknown) < 30
    is_spelled_out = any(
        found.role in ("close", "adjusted") and len(names[index]) > 4
        for index, found in roles.items()
    )
    if is_bar or is_spelled_out:
        return roles
    if 2 * sum(name.isupper() and not is_not_a_price(name) for name in unknown) >= len(names):
        roles |= {index: UNKNOWN for index, name in names.items() if _is_ticker(name)}
    if not is_initial(raw_table.names[time.main]):
        initials = [i for i, name in names.items() if is_initial(name)]
        roles |= {i: UNKNOWN for i in initials if unknown or names[i].isupper()}
    return roles


def _is_ticker(name: str) -> bool:
    return name.isupper() and len(name) < 5 and name.isalpha() and name != "LAST"


def _find_symbol(
    raw_table: RawTable, roles: dict[int, Meaning], options: ReadOptions
) -> int | None:
    if options.symbol_column is not None:
        return raw_table.find(options.symbol_column, "--symbol-column")
    named = sorted((found.rank, i) for i, found in roles.items() if found.role == "symbol")
    for rank, index in named:
        # "Stock" or "Market" may head a column of prices, and "S" is a ticker.
        sure = rank == 0 and not is_initial(raw_table.names[index])
        if (
            sure
            or not holds_numbers(raw_table.sample(index))
            or _holds_codes(raw_table, index, roles)
        ):
            return index
    unnamed = [index for index in roles if not raw_table.names[index]]
    return next((index for index in unnamed if _holds_words(raw_table, index)), None)


def _holds_codes(raw_table: RawTable, index: int, roles: dict[int, Meaning]) -> bool:
    """Whole numbers such as 7203 or 000001, in a table that has its close elsewhere."""
    texts, _ = distinct_texts(raw_table.sample(index))
    has_close = any(found.role in ("close", "adjusted") for found in roles.values())
    return has_close and 2 * sum(text.strip().isdigit() for text in texts) > len(texts)


def _holds_words(raw_table: RawTable, index: int) -> bool:
    """Text that repeats, is in every row, and is no number, time or weekday."""
    sample = raw_table.sample(index)
    if not is_text(sample.type) or holds_numbers(sample):
        return False
    texts, codes = distinct_texts(sample)
    filled = np.array([bool(text.strip()) for text in texts])[codes].mean() > 0.9
    timely = any(looks_like_date(text) or read_clock(text) for text in texts[:5])
    weekdays = {text.strip()[:3].lower() for text in texts} >= {"tue", "wed"}
    return bool(filled) and len(texts) <= max(1, len(codes) / 2) and not timely and not weekdays


def _chosen(raw_table: RawTable, roles: dict[int, Meaning], wanted: str) -> dict[str, Fields]:
    if any(raw_table.groups):
        same = [i for i in roles if raw_table.names[i].casefold() == wanted.casefold()]
        if len({raw_table.groups[i] for i in same}) == len(same) > 0:
            return {raw_table.groups[i]: {"close": i} for i in same}
    index = raw_table.find(wanted, "--close-column")
    found, name = roles.get(index, UNKNOWN), raw_table.names[index]
    if any(raw_table.groups):
        return {raw_table.groups[index]: {"close": index}}
    if found.role not in ("close", "adjusted"):
        return {name if name.isupper() and not found.role else "": {"close": index}}
    fields = _best(raw_table, roles.items())
    fields.pop("adjusted", None)
    return {"": fields | {found.role: index}}


def _by_name(raw_table: RawTable, roles: dict[int, Meaning]) -> dict[str, Fields]:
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
    grouped: dict[str, dict[int, Meaning]] = defaultdict(dict)
    for index, (symbol, found) in columns.items():
        grouped[symbol][index] = found
    series = {}
    for symbol, roles in grouped.items():
        if closes := _best_closes(roles):
            _refuse_rivals(raw_table, closes)
            series[symbol] = _best(raw_table, roles.items())
    return series


def _best_closes(roles: dict[int, Meaning]) -> list[int]:
    closes = [found for found in roles.values() if found.role in ("adjusted", "close")]
    best = min(closes, key=lambda found: (found.role != "adjusted", found.rank), default=None)
    return [index for index, found in roles.items() if found == best]


def _refuse_rivals(raw_table: RawTable, rivals: list[int]) -> None:
    if any(not raw_table.sample(index).equals(raw_table.sample(rivals[0])) for index in rivals[1:]):
        numbers = ", ".join(str(index + 1) for index in rivals[:8])
        raise InputError(
            f"any of {raw_table.titles(rivals)} (columns {numbers}) could be the close; "
            "pick one with --close-column NUMBER"
        )


def _best(raw_table: RawTable, roles: Iterable[tuple[int, Meaning]]) -> Fields:
    # Where both are keys, l is the low and L is something else.
    ranked = sorted(roles, key=lambda item: (item[1].rank, raw_table.names[item[0]].isupper()))
    return {found.role: index for index, found in reversed(ranked) if found.role in PRICE_ROLES}


def _without_names(
    raw_table: RawTable, roles: dict[int, Meaning], time: TimeColumns, options: ReadOptions
) -> dict[str, Fields]:
    """No name says "close": the columns are a bar's prices, or each is a series."""
    known = _best(raw_table, roles.items())
    numeric = [
        index
        for index, found in roles.items()
        if (found.role in ("", "symbol") or is_named(raw_table.names[index], "index"))
        and (_is_ticker(raw_table.names[index]) or not is_not_a_price(raw_table.names[index]))
        and holds_numbers(raw_table.sample(index))
        and (raw_table.names[index] or _has_values(raw_table, index))
    ]
    if len(numeric) > 1:
        numeric = [index for index in numeric if not _counts_rows(raw_table, index)] or numeric
    if not numeric or len(known.keys() & OHLC) > 1:
        among = raw_table.titles(range(len(raw_table.names)))
        raise InputError(f"no column of closing prices was found among {among}; {_NAME_THE_CLOSE}")
    if len(numeric) == 1:
        name = raw_table.names[numeric[0]]
        return {"" if name == "0" else name: known | {"close": numeric[0]}}
    names = [raw_table.names[index] for index in numeric]
    if fields := fields_by_shape(raw_table, numeric, time, options, strict=any(names)):
        return {"": fields}
    if not all(names) or len(set(names)) < len(names) or _are_quotes(names):
        raise InputError(
            f"any of {raw_table.titles(numeric)} could be the close; "
            f"pick one with --close-column {'NAME' if all(names) else 'NUMBER'}"
        )
    return {name: {"close": index} for name, index in zip(names, numeric, strict=True)}


def _are_quotes(names: list[str]) -> bool:
    return all(any(name.lower().startswith(side) for name in names) for side in ("bid", "ask"))


def _has_values(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    return any(text.strip() for text in distinct_texts(sample)[0])


def _counts_rows(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    if _is_ticker(raw_table.names[index]) or pa.types.is_floating(sample.type):
        return False
    numbers = read_numbers(sample)
    steps = np.diff(numbers[np.isfinite(numbers)])
    return bool(steps.size > 1 and abs(steps[0]) == 1 and (steps == steps[0]).mean() > 0.9)
