"""Which columns of a table of trades or quotes hold the price, the size and the id.

A trade's price has the role `close` and its size `volume`. A quote has its bid as the `close`,
and an `ask`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import filterfalse

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Column, Floats, Integers, distinct_texts, neighbours
from streamvol.files.layout.closes import Fields, Roles, close_of, find_series
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.numbers import holds_numbers, sample_numbers
from streamvol.files.values.times import TimeColumns
from streamvol.files.values.vocabulary import Meaning, trade_meaning

_SMOOTH = 0.02  # A price's mean move from one trade to the next is less, in logs.
_NEAR = 0.05  # An ask is this near to its bid.
_APART = 0.005  # Two instruments' prices are further apart.
_MANY = 10
_FLAGGED_ROLES = {"close": "close", "bid": "close", "ask": "ask", "volume": "volume", "id": "id"}
_SIDES = frozenset(
    ("b", "s", "a", "buy", "sell", "bid", "ask", "true", "false", "-1", "0", "1", "")
)


class TradeColumns:
    """Judges by a table's first rows."""

    def __init__(
        self, raw_table: RawTable, time: TimeColumns, symbols: Sequence[int], options: ReadOptions
    ) -> None:
        self._table, self._time, self._symbols, self._options = raw_table, time, symbols, options
        self._series = self._combined(symbols)

    def series(self, roles: Roles) -> dict[str, Fields]:
        """By the symbol in the header, or under "" if it has none."""
        flagged = {
            role: self._table.find(wanted, f"--{word}-column")
            for word, role in _FLAGGED_ROLES.items()
            if (wanted := getattr(self._options, f"{word}_column")) is not None
        }
        chosen = flagged.pop("close", None)
        roles = {index: found for index, found in roles.items() if index not in flagged.values()}
        series = {name: own | flagged for name, own in self._found(roles, chosen).items()}
        for fields in series.values():
            if "ask" in fields and "volume" not in flagged:
                fields.pop("volume", None)  # Nothing trades at a quote.
        return series

    def _found(self, roles: Roles, chosen: int | None) -> dict[str, Fields]:
        table = self._table
        if not any(table.names[index] for index in roles):
            return {"": self._by_shape(list(roles), chosen)}
        groups: dict[str, Roles] = defaultdict(dict)
        for index, found in roles.items():
            group = table.groups[index] if table.groups else ""
            if chosen is None or not table.groups or group == table.groups[chosen]:
                groups[group][index] = found
        named = {group: self._by_name(own, chosen) for group, own in groups.items()}
        if priced := {group: fields for group, fields in named.items() if "close" in fields}:
            return priced
        rest = {i: found for i, found in roles.items() if not trade_meaning(table.names[i]).role}
        found_series = find_series(table, rest, self._time, self._options, bool(self._symbols))
        beside = named.get("", {})
        if len(found_series) > 1 and beside:
            closes = table.titles(map(close_of, found_series.values()))
            raise InputError(
                f"any of {closes} could be the price; name it with --close-column NAME"
            )
        return {name: beside | {"close": close_of(own)} for name, own in found_series.items()}

    def check_one_instrument(self, price: int, spare: Iterable[int]) -> None:
        """Refuse prices that leap to and fro as a label changes. They would make wild bars."""
        logs, table = self._logs(price), self._table
        for index in spare:
            texts, codes = distinct_texts(table.sample(index))
            if len(texts) > len(codes) / 2 or holds_sides(table.sample(index)):
                continue
            earlier, later = neighbours(self._series, np.isfinite(logs))
            leaps = np.abs(logs[later] - logs[earlier])[codes[later] != codes[earlier]]
            if len(leaps) < _MANY or (leap := np.median(leaps)) < _APART:
                continue
            if leap > _MANY * np.abs(_steps(logs, self._combined([*self._symbols, index]))).mean():
                columns = ",".join(map(table.reference, [*self._symbols, index]))
                raise InputError(
                    f"its prices leap as {table.title(index)} changes ({quoted(texts[0])}, "
                    f"{quoted(texts[1])}); keep such series apart with --symbol-column {columns}"
                )

    def _by_name(self, roles: Roles, chosen: int | None) -> Fields:
        names = self._table.names
        best: dict[str, list[int]] = defaultdict(list)
        for index in sorted(roles, key=lambda index: trade_meaning(names[index]).rank):
            role = trade_meaning(names[index]).role
            if role and index != chosen and (role == "id" or self._is_filled(index)):
                best[role].append(index)
        fields = _first("volume", filterfalse(self._accumulates, best["size"]))
        fields |= _first("id", filter(self._are_ids, best["id"]))
        if chosen is not None:
            return fields | {"close": chosen}
        if {Meaning("close"), Meaning("high"), Meaning("low")} <= set(roles.values()):
            raise InputError("its rows are bars, with a high and a low; leave out --trades")
        if best["price"]:
            return fields | {"close": best["price"][0]}
        if best["bid"] and best["ask"]:
            return fields | {"close": best["bid"][0], "ask": best["ask"][0]}
        if len(sides := best["bid"] + best["ask"]) == 1 and not any(
            found.role == "close" for found in roles.values()
        ):
            return {"close": sides[0]}
        return fields

    def _by_shape(self, columns: list[int], chosen: int | None) -> Fields:
        """With no names: a price moves little and both ways, and an id counts."""
        table = self._table
        numeric = [i for i in columns if holds_numbers(table.sample(i)) and self._is_filled(i)]
        counters = [index for index in numeric if index != chosen and self._counts(index)]
        numeric = [index for index in numeric if index not in counters]
        moves = {index: np.abs(_steps(self._logs(index), self._series)) for index in numeric}
        smooth = [i for i in numeric if not moves[i].size or moves[i].mean() < _SMOOTH]
        prices = [index for index in smooth if moves[index].any()] or smooth
        fields = _first("id", filter(self._are_ids, counters))
        if chosen is None and prices:
            # One side of a quote may stand still while the other moves.
            near = [index for index in smooth if self._are_near(index, prices[0])]
            if len(near) == 2 and set(prices) <= set(near):
                spread = self._logs(near[1]) - self._logs(near[0])
                if min((spread < 0).mean(), (spread > 0).mean()) < 0.05:
                    bid, ask = near if np.nansum(spread) >= 0 else near[::-1]
                    return fields | {"close": bid, "ask": ask}
            chosen = prices[0] if len(prices) == 1 else None
        if chosen is None:
            among = table.titles(prices or numeric or columns)
            raise InputError(
                f"any of {among} could be the price; pick one with --close-column NUMBER"
            )
        sizes = [
            index for index in numeric if index != chosen and not self._are_near(index, chosen)
        ]
        sizes.sort(key=lambda index: index < chosen)
        return fields | {"close": chosen} | _first("volume", filterfalse(self._accumulates, sizes))

    def _numbers(self, index: int) -> Floats:
        return sample_numbers(self._table, index, self._options.decimal)

    def _logs(self, index: int) -> Floats:
        numbers = self._numbers(index)
        return np.log(np.where((numbers > 0) & (numbers < np.inf), numbers, np.nan))

    def _is_filled(self, index: int) -> bool:
        """Files of quotes often have a last price and a volume that are empty, or 0."""
        return bool(np.nan_to_num(self._numbers(index)).any())

    def _are_near(self, one: int, other: int) -> bool:
        return bool((np.abs(self._logs(one) - self._logs(other)) < _NEAR).mean() > 0.5)

    def _counts(self, index: int) -> bool:
        steps = _steps(self._numbers(index), self._series)
        is_steady = max((steps >= 1).sum(), (steps <= -1).sum()) > 0.95 * len(steps)
        return bool(len(steps) > 2 and is_steady and not (steps % 1).any())

    def _accumulates(self, index: int) -> bool:
        """The day's volume so far is not a trade's size."""
        steps = _steps(self._numbers(index), self._series)
        rises, falls = sorted((np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)))[::-1]
        return bool(rises > 2 * _MANY and falls < 0.01 * rises and len(np.unique(steps)) > _MANY)

    def _are_ids(self, index: int) -> bool:
        """An id that comes again at other times is an order's or an instrument's, not a trade's."""
        texts, codes = distinct_texts(self._table.sample(index))
        given = np.array([bool(text.strip()) for text in texts], bool)[codes]
        ids, timed = (
            len(np.unique(self._combined([*self._symbols, index, *more])[given]))
            for more in ((), self._time.used)
        )
        return ids > 0 and ids == timed

    def _combined(self, columns: Iterable[int]) -> Integers:
        """A number for each first row, which is the same where these columns are."""
        combined = np.zeros(len(self._table.sample(0)), np.int64)
        for index in columns:
            texts, codes = distinct_texts(self._table.sample(index))
            combined = np.unique(combined * len(texts) + codes, return_inverse=True)[1]
        return combined


def holds_sides(sample: Column) -> bool:
    """Whether a column says who bought and who sold."""
    texts = {text.strip().lower() for text in distinct_texts(sample)[0]}
    return len(texts) > 1 and texts <= _SIDES


def _first(role: str, columns: Iterable[int]) -> Fields:
    return {role: index} if (index := next(iter(columns), None)) is not None else {}


def _steps(values: Floats, series: Integers) -> Floats:
    earlier, later = neighbours(series, np.isfinite(values))
    return values[later] - values[earlier]
