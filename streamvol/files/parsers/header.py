"""Finding the header and the first row of data, under whatever titles and notes come first."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from streamvol.files.parsers.raw_table import check_width, padded
from streamvol.files.values.date_text import looks_like_date
from streamvol.files.values.numbers import looks_like_number
from streamvol.files.values.vocabulary import PRICE_ROLES, meaning, split_name

Rows = Sequence[Sequence[str]]

HEAD_ROWS = 500  # The table must start within this many rows.

_LARGE_NUMBER = re.compile(r"-?(\d{4,}([.,]\d*)?|\d[.,]\d+[eE]\+?\d+)")
_FRACTION = re.compile(r"\W*\d[\d,. ]*[.,]\d+\W*")
_DIGIT = re.compile(r"\d")
_EDGE = 16  # In a wide table, dates are looked for only this near to either side.
_TRIAL_ROWS = 10
_ENOUGH = 30  # Rows of data.


class Header(NamedTuple):
    names: list[str]  # All "" if there is no header.
    groups: list[str]  # Each column's symbol, if the header has a level of them.
    start: int  # The first row under the header.
    stop: int | None = None  # The row at which another table starts.


class TableKind(NamedTuple):
    """What the parsers look for in a file: prices, or positions."""

    contents: str  # For messages, as is `row`.
    row: str
    find_header: Callable[[Rows], Header | None]
    count_rows: Callable[[Rows], int]  # The more, the likelier a separator or a sheet.
    is_named_by: Callable[[Sequence[str]], bool]
    # The rows of a JSON object that has a shape which only this kind comes in.
    records_in: Callable[[dict[str, Any]], list[dict[str, Any]]] = lambda _: []
    # A download may be huge, or cut short. In what people type, every cell counts as it stands.
    is_download: bool = True


def data_rows(rows: Rows) -> tuple[int, list[int]]:
    """The column that holds times, and the first rows with a time there and a number beside."""
    tabular = [i for i, row in enumerate(rows) if len(row) > 1 and _has_digit(row)]
    trial = tabular[-_TRIAL_ROWS:] + tabular[:_TRIAL_ROWS]
    best: tuple[int, list[int]] = (0, [])
    for is_time in (looks_like_date, _LARGE_NUMBER.fullmatch):
        votes = Counter(c for i in trial for c in _edges(rows[i]) if is_time(rows[i][c].strip()))
        if not votes:
            continue
        column = min(c for c, count in votes.items() if 2 * count > max(votes.values()))
        found = _first_timed(rows, tabular, column, is_time)
        best = (column, found) if len(found) > 2 * len(best[1]) else best
        if len(found) >= min(_ENOUGH, len(tabular) / 2):
            break
    return best


def find_header(rows: Rows) -> Header | None:
    """None if the rows show neither data nor the names of a price table."""
    time, data = data_rows(rows)
    rows = rows[: data[-1] + 1] if len(data) > 3 else rows
    rows = [[cell.strip(" \t\xa0\ufeff\u200b") for cell in row] for row in rows]
    named = next((i for i, row in enumerate(rows) if _names_a_table(row)), None)
    # A few rows that look like data above the header are details of the export.
    if named is not None and sum(i < named for i in data) <= 3:
        data = [i for i in data if i > named]
    if not data:
        if named is None:
            return None
        check_width(len(rows[named]))
        return Header(list(rows[named]), [], named + 1)
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    check_width(width)
    filled = {c for i in data for c, cell in enumerate(rows[i]) if cell} - {time}
    candidates = [i for i in range(data[0]) if _could_be_header(rows[i], time, filled, width)]
    if not candidates:
        start = data[0]
        while start and _has_digit(rows[start - 1]) and len(rows[start - 1]) == width:
            start -= 1
        dates = [c for c, cell in enumerate(rows[data[0]]) if looks_like_date(cell)]
        return Header([""] * width, _table_titles(rows[:start], dates, width), start)
    main = max(candidates, key=lambda i: (*_merit(rows[i]), i))
    names = list(rows[main])
    if len(names) == width - 1 and _lacks_first_name(names, time) and width - 1 in filled:
        names.insert(0, "")  # R leaves out the name of its row names.
    check_width(len(names))
    return _with_levels(rows, main, names, time, data[0])


def _edges(row: Sequence[str]) -> list[int]:
    return [c for c in range(len(row)) if c < _EDGE or c >= len(row) - _EDGE]


def _has_digit(row: Sequence[str]) -> bool:
    return any(map(_DIGIT.search, row))


def _first_timed(
    rows: Rows, tabular: list[int], column: int, is_time: Callable[[str], object]
) -> list[int]:
    timed, priced = [], []
    for i in tabular:
        if column < len(rows[i]) and is_time(rows[i][column].strip()):
            timed.append(i)
            priced += [i] if _has_number_beside(rows[i], column) else []
        if len(priced) == _ENOUGH:
            break
    # A series may start with years of blanks.
    return priced or (timed if len(timed) > _ENOUGH else [])


def _has_number_beside(row: Sequence[str], column: int) -> bool:
    return any(looks_like_number(cell) for c, cell in enumerate(row) if c != column)


def _names_a_table(row: Sequence[str]) -> bool:
    roles = {meaning(row[c]).role for c in _edges(row) if not row[c][:1].isdigit()}
    return "time" in roles and not roles.isdisjoint(("close", "adjusted"))


def _could_be_header(row: Sequence[str], time: int, filled: set[int], width: int) -> bool:
    """Names may look like values, as Mar25 and 0.25 do, so what stands over the times decides."""
    over_times = row[time] if time < len(row) else ""
    names_times = meaning(over_times).role == "time" or _names_a_table(row)
    is_sure = names_times and sum(map(bool, row)) > 2  # Unlike the title "Date, 2024-01-02".
    if looks_like_date(over_times) or (not is_sure and any(_is_value(row[c]) for c in _edges(row))):
        return False
    names = sum(bool(row[c]) for c in filled if c < len(row))
    return _names_a_table(row) or (len(row) > 1 and 2 * names >= max(min(len(filled), width), 1))


def _is_value(cell: str) -> bool:
    is_whole_date = looks_like_date(cell) and len(re.findall(r"\d+", cell)) > 1
    return is_whole_date or bool(_FRACTION.fullmatch(cell[:40]))


def _merit(row: Sequence[str]) -> tuple[int, bool]:
    """How many kinds of column the row names, and whether its names all differ."""
    names = [cell for cell in row if cell]
    roles = {meaning(name).role for name in names[:200]} & {"time", *PRICE_ROLES}
    return 2 * len(roles) - ("time" in roles), len(set(names)) == len(names)


def _lacks_first_name(names: list[str], time: int) -> bool:
    named = [c for c, name in enumerate(names) if meaning(name).role == "time"]
    if named:
        return named[0] == time - 1
    return time == 0 and (meaning(names[0]).role or split_name(names[0])[1].role) in PRICE_ROLES


def _with_levels(rows: Rows, main: int, names: list[str], time: int, first: int) -> Header:
    """Take in the rows next to the names: symbols, and the name of the dates on its own."""
    width, start = len(names), main + 1
    near = {
        i: padded(rows[i], width)
        for i in (main + 1, main - 1, main + 2, main - 2)
        if 0 <= i < first
    }
    has_index_row = False
    for i in (main + 1, main + 2):
        if i in near and time < width and [c for c, cell in enumerate(near[i]) if cell] == [time]:
            if meaning(near[i][time]).role == "time" or i == first - 1:
                names[time], start, has_index_row = near.pop(i)[time], i + 1, True
            break
    if above := near.get(main - 1):
        for c, (upper, name) in enumerate(zip(above, names, strict=True)):
            if meaning(f"{upper} {name}").role == "adjusted" or (c == time and not name):
                names[c] = f"{upper} {name}".strip()
    dates = [c for c, name in enumerate(names) if name and names[time : time + 1] == [name]]
    if titles := _table_titles(rows[:main], dates, width):
        return Header(names, titles, start)
    for i, row in near.items():
        if level := _symbol_level(row, names, time, has_index_row and abs(i - main) == 1):
            return Header(*level, max(start, i + 1))
    return Header(names, [], start)


def _table_titles(above: Rows, dates: list[int], width: int) -> list[str]:
    """Each column's symbol, where tables stand side by side and a row above names each."""
    spans = list(pairwise([0, *dates[1:], width]))
    for row in reversed(above) if len(spans) > 1 else ():
        found = [{cell for cell in row[a:b] if _is_title(cell)} for a, b in spans]
        if all(len(cells) == 1 for cells in found) and len(set().union(*found)) == len(found):
            return [min(own) for own, (a, b) in zip(found, spans, strict=True) for _ in range(a, b)]
    return []


def _is_title(cell: str) -> bool:
    is_ticker = cell.isupper() and len(cell) < 5
    return bool(cell) and not looks_like_date(cell) and (is_ticker or not meaning(cell).role)


def _symbol_level(
    row: list[str], names: list[str], time: int, from_pandas: bool
) -> tuple[list[str], list[str]] | None:
    """The names and each column's symbol, if this row gives the symbols."""
    labelled = time < len(row) and meaning(row[time]) == ("symbol", 0)
    groups = _filled_rightwards(row, time)
    if all(c == time or row[c] for c in range(len(row))) and not all(names[time + 1 :]):
        names = _filled_rightwards(names, time)  # Merged cells span the columns below them.
    prices = [c for c, name in enumerate(names) if c != time and meaning(name).role in PRICE_ROLES]
    pairs = {(groups[c], names[c]) for c in prices}
    repeated = len({names[c] for c in prices}) < len(prices)
    if not prices or 2 * len(pairs) <= len(prices) or not all(groups[c] for c in prices):
        return None
    one_symbol = len({groups[c] for c in prices}) == 1
    if repeated or (one_symbol and (labelled or from_pandas)):
        return names, [group if c != time else "" for c, group in enumerate(groups)]
    return None


def _filled_rightwards(row: list[str], time: int) -> list[str]:
    filled, last = [], ""
    for c, cell in enumerate(row):
        last = last if c == time else cell or last
        filled.append(cell if c == time else last)
    return filled


PRICE_TABLE = TableKind(
    "prices",
    "a date and a price",
    find_header,
    lambda rows: len(data_rows(rows)[1]),
    _names_a_table,
)
