"""Finding the table of positions in a file, among titles, notes and other tables."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from streamvol.common.errors import InputError
from streamvol.files.parsers.header import PRICE_TABLE, Header, Rows, TableKind, data_rows
from streamvol.files.parsers.raw_table import check_width
from streamvol.files.positions.names import AMOUNT_ROLES, position_meaning
from streamvol.files.values.date_text import date_readings, looks_like_date, split_stamp
from streamvol.files.values.numbers import looks_like_number
from streamvol.files.values.vocabulary import meaning

_OF_TRADES = re.compile(r"(?i)commission|comm/|proceeds|transaction|settle|\bfee\b")
_FIGURE = re.compile(r"\W*\d[\d.,'\s]*\W*")
_MOST_NAMES = 200
_MANY_ROWS = 30


def _roles(row: Sequence[str]) -> set[str]:
    return {position_meaning(cell.strip()).role for cell in row[:_MOST_NAMES]}


def names_positions(row: Sequence[str]) -> bool:
    """Say whether a row is a header that names symbols and how much of each is held."""
    roles = set() if _has_figure(row) else _roles(row)
    return "symbol" in roles and not roles.isdisjoint(AMOUNT_ROLES)


def _has_figure(row: Sequence[str]) -> bool:
    """Say whether a cell is a number and nothing else, which a name like "52W High" is not."""
    return any(_FIGURE.fullmatch(cell[:64]) for cell in row)


def _numbered(rows: Rows) -> list[int]:
    return [
        i
        for i, row in enumerate(rows)
        if sum(map(bool, row)) > 1 and any(map(looks_like_number, row))
    ]


def _count_rows(rows: Rows) -> int:
    return len(_numbered(rows)) + any(map(names_positions, rows))


def _find_header(rows: Rows) -> Header | None:
    rows = [[cell.strip(" \t\xa0\ufeff\u200b") for cell in row] for row in rows]
    if named := [i for i, row in enumerate(rows) if names_positions(row)]:
        return _named_header(rows, named)
    if not (numbered := _numbered(rows)):
        return None
    time, dated = data_rows(rows)
    if len(dated) >= min(_MANY_ROWS, len(numbered) / 2) and date_readings(
        split_stamp(rows[dated[0]][time])[0]
    ):
        return PRICE_TABLE.find_header(rows)  # A row for each date, as prices have.
    width = Counter(len(rows[i]) for i in numbered).most_common(1)[0][0]
    check_width(width)
    above = [i for i in range(numbered[-1]) if sum(map(bool, rows[i])) > 1 and i not in numbered]
    # Words among the numbers are a slip in a row, unless only a title or two has come before.
    if above := [i for i in above if 2 * sum(other < i for other in numbered) < len(numbered)]:
        main = max(above, key=lambda i: (len(_roles(rows[i]) - {""}), -abs(numbered[0] - i)))
        if main < numbered[0] or _roles(rows[main]) - {""}:
            return Header(list(rows[main]), [], main + 1)
    return Header([""] * width, [], numbered[0])


def _named_header(rows: Rows, named: list[int]) -> Header:
    """Pick the holdings out of a statement, which may list trades and more besides."""
    named = [i for i in named if not any(map(_OF_TRADES.search, rows[i]))] or named
    main = named[0]
    names = list(rows[main])
    check_width(len(names))
    amount = next(c for c, name in enumerate(names) if position_meaning(name).role in AMOUNT_ROLES)
    others = (i for i in range(main + 1, len(rows)) if _starts_table(rows[i], names, amount))
    stop = next(others, None)
    rivals = [i for i in named if _symbol_rank(rows[i]) <= _symbol_rank(names)]
    if stop is not None and (later := [i for i in rivals if i >= stop]):
        raise InputError(
            f"rows {main + 1:,} and {later[0] + 1:,} each start a table of positions; "
            "put the positions in one table"
        )
    return Header(names, [], main + 1, stop)


def _symbol_rank(names: Sequence[str]) -> int:
    """Give 0 for a column of symbols, and more for one of descriptions, as cash and fees have."""
    return min(rank for role, rank in map(position_meaning, names) if role == "symbol")


def _starts_table(row: Sequence[str], names: list[str], amount: int) -> bool:
    if [*filter(None, row)] == [*filter(None, names)] or _has_figure(row):
        return False
    known = sum(bool(position_meaning(cell).role or meaning(cell).role) for cell in row)
    has_word_for_amount = amount < len(row) and len(row[amount]) > 3
    return names_positions(row) or (known > 1 and has_word_for_amount)


def _records_in(value: dict[str, Any]) -> list[dict[str, Any]]:
    """Give the rows of an object that is keyed by symbols, or by the names of columns."""
    if any(looks_like_date(key) for key in list(value)[:20]):
        return []
    inner = {key: item for key, item in value.items() if isinstance(item, dict | list)}
    if names_positions(list(value)):
        if not inner:
            return [value]
        columns = {key: item for key, item in inner.items() if isinstance(item, list)}
        if names_positions(list(columns)) and len({*map(len, columns.values())}) == 1:
            return [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ]
    if not inner:
        is_amounts = 2 * sum(looks_like_number(str(item)) for item in value.values()) > len(value)
        return [{"symbol": key, "": item} for key, item in value.items()] if is_amounts else []
    objects = {key: item for key, item in inner.items() if isinstance(item, dict)}
    if "symbol" in _roles(list(objects)) and names_positions(list(objects)):
        return []  # Columns as pandas writes them.
    amounts = {
        key: item
        for key, item in objects.items()
        if position_meaning(key).role in AMOUNT_ROLES
        and not any(isinstance(cell, dict | list) for cell in item.values())
    }
    if amounts:  # Such as {"positions": {"AAPL": 1e6}}.
        symbols = dict.fromkeys(symbol for item in amounts.values() for symbol in item)
        titles = {key: "value" if key == "positions" else key for key in amounts}
        return [
            {"symbol": symbol, **{titles[key]: item.get(symbol) for key, item in amounts.items()}}
            for symbol in symbols
        ]
    if len(objects) == len(value) and all(_holds_amount(item) for item in objects.values()):
        return [{"symbol": symbol, **item} for symbol, item in objects.items()]
    return []


def _holds_amount(fields: dict[str, Any]) -> bool:
    plain = [key for key, item in fields.items() if not isinstance(item, dict | list)]
    return not _roles(plain).isdisjoint(AMOUNT_ROLES)


POSITION_TABLE = TableKind(
    "positions",
    "a symbol and an amount",
    _find_header,
    _count_rows,
    names_positions,
    _records_in,
    is_download=False,
)
