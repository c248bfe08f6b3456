"""Which columns of a table hold its symbols and prices."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.files.arrays import distinct_texts, is_text
from streamvol.files.layout.bar_fields import flagged_columns, unread_fields, with_flagged
from streamvol.files.layout.bar_shape import OHLC
from streamvol.files.layout.closes import (
    NAME_THE_CLOSE,
    TRADES_ADVICE,
    Fields,
    Roles,
    are_quotes,
    close_of,
    could_be_price,
    find_series,
    numeric_columns,
)
from streamvol.files.layout.repeats import repeated_columns
from streamvol.files.layout.split_column import near_splits, with_splits
from streamvol.files.layout.time_columns import find_time_columns
from streamvol.files.layout.trade_columns import TradeColumns, holds_sides
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.date_text import looks_like_date, read_clock
from streamvol.files.values.numbers import holds_numbers, read_numbers
from streamvol.files.values.times import TimeColumns
from streamvol.files.values.vocabulary import (
    UNKNOWN,
    Meaning,
    is_initial,
    is_named,
    is_not_a_price,
    is_ticker,
    meaning,
    split_name,
    trade_meaning,
)

_NAME_RANK = meaning("name").rank
_CRSP_PRICES = ("prc", "dlyprc", "mthprc")
_OF_TRADES = ("size", "qty", "quantity", "side", "tradeid", "isbuyermaker", "bidsize")


@dataclass(frozen=True)
class ColumnPlan:
    time: TimeColumns
    symbols: tuple[int, ...]  # The columns that together name each row's series.
    interval: int | None
    series: dict[str, Fields]  # By the symbol in the header, or under "" if it has none.
    has_revisions: bool = False
    unread: list[int] = field(default_factory=list)  # Columns that might have been series.
    unread_fields: Fields = field(default_factory=dict)  # And those that look like part of a bar.
    unread_splits: list[int] = field(default_factory=list)
    differing: list[int] = field(default_factory=list)  # With the name of one that was read.
    spare: list[int] = field(default_factory=list)  # Columns that might tell series apart.
    marks_midpoints: bool = False  # As CRSP does, with a minus sign where there was no trade.
    names_trades: bool = False  # A lone price has a size or a side next to it.

    @property
    def closes(self) -> list[int]:
        return [*map(close_of, self.series.values())]

    @property
    def may_hide_series(self) -> bool:
        """Whether rows that share a time might be different series, and not corrections."""
        return not self.has_revisions and (bool(self.spare) or len(self.series) > 1)

    def has(self, role: str) -> bool:
        return any(role in fields for fields in self.series.values())

    def used(self, roles: Collection[str]) -> set[int]:
        """The columns of times and labels, and of the prices that have these roles."""
        prices = [fields[r] for fields in self.series.values() for r in roles if r in fields]
        interval = [] if self.interval is None else [self.interval]
        return {*self.time.used, *self.symbols, *interval, *prices}


def plan_columns(raw_table: RawTable, options: ReadOptions) -> ColumnPlan:
    names, time = raw_table.names, find_time_columns(raw_table, options)
    repeats = repeated_columns(raw_table)
    roles = {i: found for i, found in _meanings(raw_table, time).items() if i not in repeats}
    symbols = _find_symbols(raw_table, roles, options)
    if options.trades:
        return _plan_trades(raw_table, time, roles, symbols, options)
    interval = next((i for i, found in roles.items() if found.role == "interval"), None)
    roles = {i: found for i, found in roles.items() if i not in (*symbols, interval)}
    series = _bar_series(raw_table, time, roles, symbols, options)
    read = {index for fields in series.values() for index in fields.values()}
    rest = {index: found for index, found in roles.items() if index not in read}
    is_bar = any("high" in fields for fields in series.values())
    missed = {}
    if len(series) == 1 and not options.returns:
        missed = unread_fields(raw_table, next(iter(series.values())), rest, options)
    others = {index: found for index, found in rest.items() if index not in missed.values()}
    is_settled = is_bar or symbols or options.close_column
    named = [names[index] for index in read if roles.get(index, UNKNOWN).role == "close"]
    has_permno = any(is_named(name, "permno") for name in names)
    is_crsp = any(has_permno or is_named(name, *_CRSP_PRICES) for name in named)
    return ColumnPlan(
        time,
        symbols,
        interval,
        series,
        has_revisions=any(found.role == "revision" for found in roles.values()),
        unread=[] if is_settled else _unread(raw_table, others, is_wide=len(series) > 1),
        unread_fields=missed,
        unread_splits=[] if options.returns else near_splits(raw_table, rest),
        differing=[
            i
            for i, first in repeats.items()
            if first in read and i not in read and not raw_table.are_same(i, first)
        ],
        spare=[index for index, found in rest.items() if _could_label(raw_table, index, found)],
        marks_midpoints=is_crsp and not options.returns,
        names_trades=not is_bar and any(is_named(names[i], *_OF_TRADES) for i in rest),
    )


def _bar_series(
    raw_table: RawTable,
    time: TimeColumns,
    roles: Roles,
    symbols: tuple[int, ...],
    options: ReadOptions,
) -> dict[str, Fields]:
    flagged = flagged_columns(raw_table, options)
    # A flag outranks any name. With no names, all the columns are needed to show a bar's shape.
    if any(raw_table.names) or len(flagged.keys() & OHLC) > 2:
        roles = roles | {i: Meaning(role, -1) for role, own in flagged.items() for i in own}
    series = find_series(raw_table, roles, time, options, is_long=bool(symbols))
    _check_long_or_wide(raw_table, symbols, series)
    if options.symbol and not symbols:
        series = _with_symbol(raw_table, roles, series, options)
    if options.returns:
        return series
    return with_splits(raw_table, with_flagged(raw_table, series, flagged))


def _plan_trades(
    raw_table: RawTable,
    time: TimeColumns,
    roles: Roles,
    symbols: tuple[int, ...],
    options: ReadOptions,
) -> ColumnPlan:
    columns = TradeColumns(raw_table, time, symbols, options)
    series = columns.series({i: found for i, found in roles.items() if i not in symbols})
    _check_long_or_wide(raw_table, symbols, series)
    read = {*symbols, *(index for fields in series.values() for index in fields.values())}
    if options.symbol_column is None and len(series) == 1:
        labels = [i for i in roles if i not in read and _could_label(raw_table, i, roles[i])]
        columns.check_one_instrument(close_of(*series.values()), labels)
    return ColumnPlan(time, symbols, None, series)


def _check_long_or_wide(
    raw_table: RawTable, symbols: tuple[int, ...], series: dict[str, Fields]
) -> None:
    if symbols and len(series) > 1:
        closes = raw_table.titles(map(close_of, series.values()))
        advice = f"; {TRADES_ADVICE}" * are_quotes(raw_table.names)
        raise InputError(f"any of {closes} could be the close; {NAME_THE_CLOSE}{advice}")


def _with_symbol(
    raw_table: RawTable, roles: Roles, series: dict[str, Fields], options: ReadOptions
) -> dict[str, Fields]:
    """A --symbol that is the name of a column picks that column, and never renames another."""
    wanted = str(options.symbol).strip().casefold()

    def is_wanted(index: int) -> bool:
        name = raw_table.names[index]
        symbol, found = split_name(name)
        group = raw_table.groups[index] if raw_table.groups else ""
        is_its_close = found.role in ("close", "adjusted") and symbol.casefold() == wanted
        return is_its_close or wanted in (name.casefold(), group.casefold())

    closes = [*map(close_of, series.values())]
    if any(name.casefold() == wanted for name in series):
        return series
    named = [i for i in roles if is_wanted(i) and holds_numbers(raw_table.sample(i))]
    if len(closes) == 1 and closes[0] in named:
        return series
    if not named:
        if len(closes) == 1 and options.close_column is None:
            _refuse_namesake(raw_table, roles, closes[0], wanted)
        return series
    if options.close_column is not None:
        raise InputError(
            f"--symbol names {raw_table.title(named[0])}, and --close-column names "
            f"{raw_table.titles(closes)}; leave out one of them"
        )
    own = (fields for fields in series.values() if close_of(fields) in named)
    return {str(options.symbol): next(own, {"close": named[0]})}


def _refuse_namesake(raw_table: RawTable, roles: Roles, close: int, wanted: str) -> None:
    """Beside "SPX Index", a column that is not plainly the close must not be called SPX."""
    own = roles.get(close, UNKNOWN)
    if (own.role and not own.rank) or wanted in raw_table.names[close].casefold():
        return
    for index in numeric_columns(raw_table, roles):
        name = raw_table.names[index]
        if could_be_price(name) and wanted in re.split(r"[\s_.]+", name.casefold()):
            raise InputError(
                f"--symbol is in the name of {raw_table.title(index)}, but the close would be "
                f"{raw_table.title(close)}; {NAME_THE_CLOSE}"
            )


def _unread(raw_table: RawTable, rest: Roles, is_wide: bool) -> list[int]:
    """In a wide table, even "Total Return" or "High" may be the name of a series."""
    if is_wide and not any(raw_table.groups):
        return numeric_columns(raw_table, dict.fromkeys(rest, UNKNOWN))
    names = raw_table.names
    return [i for i in numeric_columns(raw_table, rest) if names[i] and could_be_price(names[i])]


def _could_label(raw_table: RawTable, index: int, found: Meaning) -> bool:
    name = raw_table.names[index].casefold()
    is_measure = is_not_a_price(name) and not name.endswith("id")
    is_rough = pa.types.is_floating(raw_table.columns[index].type) and bool(
        (np.nan_to_num(read_numbers(raw_table.sample(index)), posinf=0, neginf=0) * 2 % 1).any()
    )
    return found.role in ("", "symbol") and not is_measure and not is_rough


def _meanings(raw_table: RawTable, time: TimeColumns) -> Roles:
    """What each other name means, bearing in mind that C, LOW and SPOT are also tickers."""
    names = {index: name for index, name in enumerate(raw_table.names) if index not in time.used}
    roles = {index: meaning(name) for index, name in names.items()}
    unknown = [name for index, name in names.items() if not roles[index].role and name]
    is_bar = {found.role for found in roles.values()}.issuperset(OHLC) and len(unknown) < 30
    is_spelled_out = any(
        found.role in ("close", "adjusted") and len(names[index]) > 4
        for index, found in roles.items()
    )
    is_long = any(
        found.role == "symbol" and not is_ticker(names[index]) and _holds_ids(raw_table, index)
        for index, found in roles.items()
    )
    if is_bar or is_spelled_out or is_long:
        return roles
    if 2 * sum(name.isupper() and not is_not_a_price(name) for name in unknown) >= len(names):
        roles |= {index: UNKNOWN for index, name in names.items() if is_ticker(name)}
    if not is_initial(raw_table.names[time.main]):
        initials = [i for i, name in names.items() if is_initial(name)]
        roles |= {i: UNKNOWN for i in initials if unknown or names[i].isupper()}
    return roles


def _find_symbols(raw_table: RawTable, roles: Roles, options: ReadOptions) -> tuple[int, ...]:
    if (wanted := options.symbol_column) is not None:
        return tuple(raw_table.find_all(wanted, "--symbol-column"))
    if options.trades:
        short = [i for i in roles if len(raw_table.names[i]) < 2]
        sides = [index for index in short if holds_sides(raw_table.sample(index))]
        roles = {index: found for index, found in roles.items() if index not in sides}
        own = {index: trade_meaning(raw_table.names[index]) for index in roles}
        roles |= {index: Meaning("symbol", 1) for index in own if own[index].role == "symbol"}
    named = sorted((found.rank, i) for i, found in roles.items() if found.role == "symbol")
    has_close = any(found.role in ("close", "adjusted") for found in roles.values())
    for rank, index in named:
        # "Stock" or "Market" may head a column of prices, and "S" is a ticker.
        if rank == 0 and not is_initial(raw_table.names[index]):
            return (index,)
        if not holds_numbers(raw_table.sample(index)):
            return (index,)
        # One number under "name" is a vendor's own, and the file's name says more.
        if rank == _NAME_RANK and len(distinct_texts(raw_table.values(index))[0]) == 1:
            continue
        if _holds_codes(raw_table, index) if has_close else _holds_ids(raw_table, index):
            return (index,)
    unnamed = [index for index in roles if not raw_table.names[index]]
    if options.trades:  # Words after the price are venues and conditions.
        unnamed = [*takewhile(lambda index: not holds_numbers(raw_table.sample(index)), unnamed)]
    return next(((index,) for index in unnamed if _holds_words(raw_table, index)), ())


def _holds_codes(raw_table: RawTable, index: int) -> bool:
    """Whole numbers such as 7203 or 000001."""
    texts, _ = distinct_texts(raw_table.sample(index))
    return 2 * sum(text.strip().isdigit() for text in texts) > len(texts)


def _holds_ids(raw_table: RawTable, index: int) -> bool:
    """Words, or codes that cannot be prices: they recur, or are named as an id."""
    sample = raw_table.sample(index)
    recur = len(distinct_texts(sample)[0]) <= len(sample) / 5
    is_id = recur or is_named(raw_table.names[index], "permno", "gvkey", "stkcd")
    return not holds_numbers(sample) or (is_id and _holds_codes(raw_table, index))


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
