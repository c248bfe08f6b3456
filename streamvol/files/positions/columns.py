"""Which columns of a table of positions hold its symbols, amounts, sides and dates."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamvol.common.errors import InputError
from streamvol.files.layout.time_columns import holds_dates
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.positions.names import (
    AMOUNT_ROLES,
    FLAGS,
    SIDES,
    is_short_flag,
    names_other_dates,
    names_scale,
    position_meaning,
)
from streamvol.files.values.numbers import holds_numbers, is_missing, read_numbers
from streamvol.files.values.vocabulary import is_ticker, meaning, name_key

type Unit = Literal["values", "quantities"]

# "Short" is also how long a lot has been held, and "Sell" an analyst's advice.
_NO_SIDES = re.compile(r"(?i)term|period|duration|rating|recommend|advice")
_NAME_THE_AMOUNT = "name the amounts held with --positions-column NAME"
_SAY_THE_UNIT = "say which with --positions-as values or --positions-as quantities"


@dataclass(frozen=True)
class PositionColumns:
    times: list[int]  # Those among which the dates, and any times of day, are to be found.
    unit: Unit  # Of `amounts`.
    amounts: list[int]  # One, or in a wide table one for each symbol.
    symbol: int | None = None  # None in a wide table.
    quantity: int | None = None  # Beside values: it stands in where a row has none.
    side: int | None = None
    multiplier: int | None = None
    currency: int | None = None
    is_unit_assumed: bool = False
    is_amount_named: bool = False  # By the user.


def find_columns(
    raw_table: RawTable, options: ReadOptions, wanted: str | None, unit: Unit | None
) -> PositionColumns:
    """`wanted` names the column of amounts, and `unit` says what they are."""
    times = _find_times(raw_table, options)
    rest = [i for i in range(len(raw_table.names)) if i not in times and _is_filled(raw_table, i)]
    chosen = None if wanted is None else raw_table.find(wanted, "--positions-column")
    words = [index for index in rest if not holds_numbers(raw_table.sample(index))]
    side = _find_side(raw_table, rest, words)
    rest = [index for index in rest if index not in (side, chosen)]
    words = [index for index in words if index not in (side, chosen)]
    symbol = _find_symbol(raw_table, rest, words, options, has_amount=chosen is not None)
    if symbol is None:
        return _wide(raw_table, times, rest if chosen is None else [chosen], words, unit)
    rest = [index for index in rest if index != symbol]
    amount = _find_amount(raw_table, rest, unit) if chosen is None else chosen
    if chosen is None and names_scale(raw_table.names[amount]):
        raise InputError(
            f"{raw_table.title(amount)} seems to be in thousands or millions; "
            f"write the amounts in full, or to take them as they are, {_NAME_THE_AMOUNT}"
        )
    stated = _stated_unit(raw_table.names[amount])
    if not (unit or stated) and any(meaning(raw_table.names[i]).role == "close" for i in rest):
        raise InputError(
            f"{raw_table.title(amount)} stands beside a price, so it could be money or units; "
            + _SAY_THE_UNIT
        )
    quantities = [index for index in _named(raw_table, rest, "quantity") if index != amount]
    columns = PositionColumns(
        times,
        unit or stated or "values",
        [amount],
        symbol,
        side=side,
        multiplier=next(iter(_named(raw_table, rest, "multiplier")), None),
        currency=next(iter(_named(raw_table, rest, "currency")), None),
        is_unit_assumed=not (unit or stated),
        is_amount_named=chosen is not None,
    )
    has_both = columns.unit == "values" and quantities
    return replace(columns, quantity=quantities[0]) if has_both else columns


def _stated_unit(name: str) -> Unit | None:
    units: dict[str, Unit] = {"value": "values", "quantity": "quantities"}
    return units.get(position_meaning(name).role)


def _is_filled(raw_table: RawTable, index: int) -> bool:
    return not is_missing(raw_table.values(index)).all()


def _named(raw_table: RawTable, among: list[int], role: str) -> list[int]:
    """List the columns that are named for a role, the surest first."""
    found = {index: position_meaning(raw_table.names[index]) for index in among}
    return sorted((i for i in among if found[i].role == role), key=lambda i: found[i].rank)


def _find_times(raw_table: RawTable, options: ReadOptions) -> list[int]:
    if options.time_column is not None:
        return raw_table.find_all(options.time_column, "--time-column")
    names = raw_table.names
    among = [i for i, name in enumerate(names) if not names_other_dates(name)]
    named = [
        index
        for index in _named(raw_table, among, "time")
        if _is_filled(raw_table, index)
        # D and T are tickers, and pandas calls the numbers of its rows "index".
        and (holds_dates(raw_table.sample(index)) or not _may_be_other(names[index]))
    ]
    unknown = [i for i in among if not position_meaning(names[i]).role]
    return named or [i for i in unknown if holds_dates(raw_table.sample(i))][:1]


def _may_be_other(name: str) -> bool:
    return name_key(name) != "date" and (is_ticker(name) or name_key(name) == "index")


def _find_side(raw_table: RawTable, among: list[int], words: list[int]) -> int | None:
    """Find the column that is named for sides, or that marks shorts whatever its name."""
    if named := [i for i in _named(raw_table, among, "side") if not _is_symbol(raw_table, i)]:
        return named[0]
    for index in among:
        name = raw_table.names[index]
        if _NO_SIDES.search(name) or not (index in words or is_short_flag(name)):
            continue
        keys = {name_key(text) for text in raw_table.distinct(index)[0]} - {""}
        if is_short_flag(name) and keys <= FLAGS.keys():
            return index
        is_all_sides = keys <= SIDES.keys() and (len(raw_table) > 2 or "sell" in keys)
        is_symbols = position_meaning(name).role == "symbol"
        if not is_symbols and (is_all_sides or keys == {"long"} or "short" in keys):
            return index
    return None


def _is_symbol(raw_table: RawTable, index: int) -> bool:
    """Say whether a name like S or COIN is that of a column of amounts in a wide table."""
    name = raw_table.names[index]
    return (
        is_ticker(name) and name not in ("CODE", "SIDE") and holds_numbers(raw_table.sample(index))
    )


def _find_symbol(
    raw_table: RawTable, among: list[int], words: list[int], options: ReadOptions, has_amount: bool
) -> int | None:
    if options.symbol_column is not None:
        return raw_table.find(options.symbol_column, "--symbol-column")
    roles = {index: position_meaning(raw_table.names[index]) for index in among}
    has_amount |= any(found.role in AMOUNT_ROLES for found in roles.values())
    # Codes may be numbers, as 7203 is.
    named = [
        index
        for index in _named(raw_table, among, "symbol")
        if index in words or ((has_amount or len(among) == 2) and not _is_symbol(raw_table, index))
    ]

    def merit(index: int) -> tuple[int, int]:
        return -roles[index].rank, len(raw_table.distinct(index)[0])

    unknown = [index for index in words if roles[index].role in ("", "amount")]
    if not has_amount and len(among) - len(words) > 1 and min(words, default=0) > among[1]:
        unknown = []  # Remarks after a wide table's amounts.
    return max(named or unknown, key=merit, default=None)


def _find_amount(raw_table: RawTable, among: list[int], unit: Unit | None) -> int:
    """Prefer money, which needs no multiplier and no price in the same units."""
    roles = {"values": ("value", "amount"), "quantities": ("quantity", "amount")}
    for role in roles[unit] if unit else AMOUNT_ROLES:
        if named := _named(raw_table, among, role):
            return _without_rivals(raw_table, named)
    numeric = [
        index
        for index in among
        if holds_numbers(raw_table.sample(index)) and not _numbers_rows(raw_table, index)
    ]
    names = [raw_table.names[index] for index in numeric]
    if len(names) == 1 and not (position_meaning(names[0]).role or meaning(names[0]).role):
        return numeric[0]
    if weights := _named(raw_table, among, "weight"):
        raise InputError(
            f"{raw_table.title(weights[0])} has weights, and risk is given in money; multiply "
            f"them by the book's value, or {_NAME_THE_AMOUNT}"
        )
    raise InputError(
        f"no column of {unit or 'values or quantities'} was found among "
        f"{raw_table.titles(range(len(raw_table.names)))}; {_NAME_THE_AMOUNT}"
    )


def _without_rivals(raw_table: RawTable, named: list[int]) -> int:
    surest = position_meaning(raw_table.names[named[0]])
    rivals = [index for index in named if position_meaning(raw_table.names[index]) == surest]
    if not all(raw_table.are_same(rivals[0], index) for index in rivals[1:]):
        raise InputError(
            f"any of {raw_table.titles(rivals)} could be the amounts held; "
            "pick one with --positions-column NUMBER"
        )
    return rivals[0]


def _numbers_rows(raw_table: RawTable, index: int) -> bool:
    if index or name_key(raw_table.names[index]) not in ("", "index", "no", "unnamed0"):
        return False
    numbers = read_numbers(raw_table.sample(index))
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _wide(
    raw_table: RawTable, times: list[int], among: list[int], words: list[int], unit: Unit | None
) -> PositionColumns:
    amounts = [i for i in among if i not in words and not _numbers_rows(raw_table, i)]
    if words:
        raw_table.notes.append(f"did not read {raw_table.titles(words)}, for lack of numbers")
    names = [raw_table.names[index] for index in amounts]
    fields = [
        n for n in names if position_meaning(n).role in ("value", "quantity") or meaning(n).role
    ]
    are_symbols = names and all(names) and all(map(is_ticker, fields))
    if not are_symbols or (not times and len(raw_table) > 1):
        raise InputError(
            f"no column of symbols was found among {raw_table.titles(range(len(raw_table.names)))}"
            "; name it with --symbol-column NAME"
        )
    return PositionColumns(times, unit or "values", amounts, is_unit_assumed=unit is None)
