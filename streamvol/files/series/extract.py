"""A table's rows as bars, with a record of what was understood and what was left out."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import NO_SPLIT, PRICE_FIELDS
from streamvol.data.trades import NO_ID, SIGNED_QUOTE, has_no_mid
from streamvol.files.arrays import Floats, Integers, Mask, to_arrow
from streamvol.files.layout.closes import Fields
from streamvol.files.layout.columns import ColumnPlan
from streamvol.files.layout.labels import Label, label_of, number_labels, read_labels
from streamvol.files.layout.misreads import (
    check_headers,
    check_legible,
    check_not_shifted,
    check_ragged_rows,
)
from streamvol.files.layout.split_column import read_splits
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.series.adjustment import Columns, scaled
from streamvol.files.series.returns import as_fractions, check_returns
from streamvol.files.values.numbers import decimal_mark, is_missing, read_numbers
from streamvol.files.values.times import Times, read_times
from streamvol.files.values.trade_ids import read_ids
from streamvol.files.values.vocabulary import meaning

# Past this, rows that cannot be read are no longer slips: the file is misunderstood.
_FAULTS_ALLOWED = 2
_SHARE_ALLOWED = 0.02

_ABSENT = {"id": NO_ID, "split": NO_SPLIT}


@dataclass
class Extractor:
    """Reads one table, whole or a batch of rows at a time."""

    plan: ColumnPlan
    options: ReadOptions
    labels: dict[Label, int] = field(default_factory=dict)
    understood: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)  # What it says of columns that it left unread.
    skipped: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # The first case of each reason.
    midpoints: int = 0  # Negative prices that were read without their sign.
    inferred: bool = False  # Whether a batch might have been read otherwise within the whole.

    def extract(self, raw_table: RawTable) -> Columns:
        plan = self.plan
        labels, codes = read_labels(raw_table, plan)
        given = self.options.decimal
        mark, mark_note = (given, "") if given else decimal_mark(raw_table, plan.closes)
        values = {name: self._read(raw_table, fields, mark) for name, fields in plan.series.items()}
        priced = np.logical_or.reduce([np.isfinite(own["close"]) for own, _ in values.values()])
        times = read_times(raw_table, plan.time, codes, self.options, priced)
        parts, titles = [], []
        for name, fields in plan.series.items():
            named = labels
            if symbol := name or raw_table.symbol:
                named = [
                    own if own.symbol else label_of(symbol, own.interval or "") for own in labels
                ]
            prices, close = values.pop(name)
            check_not_shifted(raw_table, prices)
            if unit := self.options.returns:
                prices["close"] = as_fractions(prices["close"], unit)
                check_returns(prices["close"][times.valid], unit, raw_table.title(close))
            if plan.marks_midpoints:
                is_midpoint = (prices["close"] < 0) & ~self._are_signed(named)[codes]
                self.midpoints += int(np.count_nonzero(is_midpoint))
                prices["close"] = np.where(is_midpoint, -prices["close"], prices["close"])
            keep = self._usable(raw_table, times, prices["close"], close, named, codes, mark)
            if _has_splits(fields, close):
                prices["split"] = read_splits(raw_table, fields["split"], mark, keep)
            columns = {"series": codes, "time": times.utc, **prices}
            if not keep.all():
                columns = {key: values[keep] for key, values in columns.items()}
            parts.append(columns | {"series": number_labels(self.labels, named, columns["series"])})
            titles.append(close)
        if raw_table.may_be_garbled:
            check_legible([label.symbol or "" for label in self.labels])
        self._describe(raw_table, times, titles, mark_note)
        return concatenated(parts)

    def _read(self, raw_table: RawTable, fields: Fields, mark: str) -> tuple[Columns, int]:
        if self.options.trades:
            return _read_trades(raw_table, fields, mark, self.options)
        return _read_prices(raw_table, fields, mark)

    def _are_signed(self, labels: list[Label]) -> Mask:
        return np.array([self.options.may_be_signed(label.symbol) for label in labels], bool)

    def _usable(
        self,
        raw_table: RawTable,
        times: Times,
        closes: Floats,
        close: int,
        labels: list[Label],
        codes: Integers,
        mark: str,
    ) -> Mask:
        """Which rows are bars. The rest are counted by reason, or refused if they are many."""
        priced = np.isfinite(closes)
        keep = times.valid & priced
        nameless = np.array([label.symbol is None for label in labels], bool)
        if self.plan.symbols and nameless.any():
            self.inferred = True
            if not (lacking := keep & nameless[codes])[keep].all():
                keep &= ~lacking
                rows = np.flatnonzero(lacking)
                self._fault(raw_table, rows, self.plan.symbols[0], "no symbol", keep)
        if raw_table.ragged_rows and not self.options.returns:
            check_ragged_rows(raw_table, closes, codes, keep, self._are_signed(labels))
        if not keep.all():
            self._explain(raw_table, times.valid, priced, close, keep, mark)
        return keep

    def _explain(
        self, raw_table: RawTable, timed: Mask, priced: Mask, close: int, keep: Mask, mark: str
    ) -> None:
        time, rows = self.plan.time.main, np.flatnonzero(~(timed & priced))
        times, closes = (raw_table.values(i).take(to_arrow(rows)) for i in (time, close))
        timed, priced = timed[rows], priced[rows]
        # A number that gave no close is a code for no return, or lacks its factor.
        no_close = is_missing(closes) | (np.isfinite(read_numbers(closes, mark)) & ~priced)
        no_time = is_missing(times)
        self._skip(raw_table, rows[timed & no_close], "with no price")
        self._fault(raw_table, rows[timed & ~no_close], close, "a price that is not a number", keep)
        self._fault(raw_table, rows[priced & ~no_time], time, "a time that cannot be read", keep)
        self._fault(raw_table, rows[priced & no_time], time, "no time", keep)
        if close in next(iter(self.plan.series.values())).values():  # Once, for a wide table.
            words = rows[~timed & ~priced & ~(no_time & no_close)]
            check_headers(raw_table, words, time, close)
            self._skip(raw_table, words, "of text")
            self._skip(raw_table, rows[no_time & no_close], "empty")

    def _skip(self, raw_table: RawTable, rows: Integers, reason: str, example: str = "") -> None:
        if rows.size:
            self.skipped[reason] += len(rows)
            self.examples.setdefault(reason, example + raw_table.place(int(rows[0])))

    def _fault(
        self, raw_table: RawTable, rows: Integers, column: int, reason: str, keep: Mask
    ) -> None:
        if not rows.size:
            return
        self.inferred = True
        cell, good = raw_table.cell(column, rows[0]), int(keep.sum())
        if len(rows) > max(_FAULTS_ALLOWED, _SHARE_ALLOWED * good) or not good:
            flags = dict.fromkeys(self.plan.symbols, "--symbol-column")
            flags[self.plan.time.main] = "--time-column"
            raise InputError(
                f"{raw_table.place(int(rows[0]))}: {raw_table.title(column)} has {reason}"
                + f", {quoted(cell)}" * bool(cell)
                + f", as do {len(rows) - 1:,} more rows" * (len(rows) > 1)
                + f"; mend that, or see {flags.get(column, '--close-column and --decimal')}"
            )
        self._skip(raw_table, rows, f"with {reason}", f"{quoted(cell, 30)} on " * bool(cell))

    def _describe(
        self, raw_table: RawTable, times: Times, closes: list[int], mark_note: str
    ) -> None:
        time = " and ".join(map(raw_table.title, self.plan.time.used))
        distinct = list({raw_table.title(index): index for index in closes}.values())
        fields = next(iter(self.plan.series.values()))
        rest = [
            f"{role} {raw_table.title(fields[role])}" for role in PRICE_FIELDS[1:] if role in fields
        ]
        is_guess = len(closes) == 1 and not meaning(raw_table.names[closes[0]]).role
        if is_guess and not self.options.trades:
            mark_note = ", ".join(filter(None, [*rest, mark_note]))
        values = f"close {raw_table.titles(distinct)}"
        if unit := self.options.returns:
            values = f"{unit} returns {raw_table.titles(distinct)} as an index from 100"
        elif self.options.trades:
            values = _trade_titles(raw_table, fields, distinct)
        elif "divisor" in fields and closes[0] == fields.get("close"):
            values += f" divided by {raw_table.title(fields['divisor'])}"
        if _has_splits(fields, closes[0]):
            values += f", split {raw_table.title(fields['split'])}"
        symbols, self.unread = self.plan.symbols, _unread(raw_table, self.plan)
        understood = [
            f"time {time}" + f" ({times.note})" * bool(times.note),
            values + f" ({mark_note})" * bool(mark_note),
            *[f"symbol {raw_table.titles(symbols)}"] * bool(symbols),
            *self.unread,
            *raw_table.notes,
        ]
        self.inferred |= times.inferred or self.understood not in ([], understood)
        self.understood = understood


def concatenated(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    absent = {name: _ABSENT.get(name, np.nan) for part in parts for name in part}
    return {
        name: np.concatenate(
            [part[name] if name in part else np.full(len(part["time"]), blank) for part in parts]
        )
        for name, blank in absent.items()
    }


def _unread(raw_table: RawTable, plan: ColumnPlan) -> list[str]:
    told = [f"{raw_table.titles(plan.unread)} (see --close-column)"] if plan.unread else []
    if fields := plan.unread_fields:
        flags = ", ".join(f"--{role}-column" for role in fields)
        told.append(
            f"{raw_table.titles(fields.values())}, which may be part of a bar (see {flags})"
        )
    if plan.unread_splits:
        told.append(
            f"{raw_table.titles(plan.unread_splits)}, since splits are read only from a column "
            "named exactly 'split', for one series"
        )
    if plan.differing:
        number = raw_table.first_column + plan.differing[0]
        told.append(
            f"a second {raw_table.titles(plan.differing)} (column {number}), "
            "which differs from the first"
        )
    return [f"did not read {what}" for what in told]


def _has_splits(fields: Fields, close: int) -> bool:
    """Say whether a series has a column of splits, and prices that do not allow for them yet."""
    return "split" in fields and "divisor" not in fields and close == fields.get("close")


def _read_trades(
    raw_table: RawTable, fields: Fields, mark: str, options: ReadOptions
) -> tuple[Columns, int]:
    """Read prices, sizes and ids, and name the column to blame for a price that cannot be read.

    The price goes under `close`, where the checks that bars and trades share look for it.
    """
    blamed = fields["close"]
    trades: Columns = {"close": read_numbers(raw_table.values(blamed), mark)}
    if "ask" in fields:
        bid, ask = trades["close"], read_numbers(raw_table.values(fields["ask"]), mark)
        # An empty side of the book is often written as 0, and would halve the mid.
        is_signed = (bid <= 0) | (ask <= 0)
        is_empty = has_no_mid(bid, ask) if options.may_be_signed(None) else is_signed
        trades["close"] = np.where(is_empty, np.nan, bid / 2 + ask / 2)
        blamed = fields["ask"] if np.isnan(ask).sum() > np.isnan(bid).sum() else blamed
    if "volume" in fields:
        # Some venues give a sale a minus sign.
        size = np.abs(read_numbers(raw_table.values(fields["volume"]), mark, multiples=True))
        size[size == np.inf] = np.nan
    else:
        size = np.full(len(trades["close"]), np.nan)
    trades["size"] = np.where(is_signed, SIGNED_QUOTE, size) if "ask" in fields else size
    if "id" in fields:
        trades["id"] = read_ids(raw_table.values(fields["id"]))
    return trades, blamed


def _trade_titles(raw_table: RawTable, fields: Fields, prices: list[int]) -> str:
    price = f"price {raw_table.titles(prices)}"
    if "ask" in fields:
        price = f"mid of {raw_table.title(fields['close'])} and {raw_table.title(fields['ask'])}"
    words = {"volume": "size", "id": "id"}
    rest = [
        f"{word} {raw_table.title(fields[role])}" for role, word in words.items() if role in fields
    ]
    return ", ".join([price, *rest])


def _read_prices(raw_table: RawTable, fields: Fields, mark: str) -> tuple[Columns, int]:
    """The bars' fields, and the column that gave the close."""
    prices = {
        role: read_numbers(raw_table.values(index), mark, multiples=role == "volume")
        for role, index in fields.items()
        if role != "split"
    }
    for role in prices.keys() - {"close", "adjusted"}:
        if (endless := np.isinf(prices[role])).any():
            prices[role] = np.where(endless, np.nan, prices[role])
    adjusted, raw = prices.pop("adjusted", None), prices.get("close")
    divisor = prices.pop("divisor", None)
    if adjusted is None or (
        raw is not None and 2 * np.isfinite(adjusted).sum() < np.isfinite(raw).sum()
    ):
        if divisor is not None:
            # With no factor a price cannot be compared with its neighbours.
            prices = scaled(prices, 1 / np.where(divisor > 0, divisor, np.nan))
        return prices, fields["close"]
    prices.pop("factor", None)
    if raw is not None:
        with np.errstate(all="ignore"):
            factor = np.where(adjusted == raw, 1.0, adjusted / np.where(raw != 0, raw, np.nan))
        prices = scaled(prices, factor)
    return prices | {"close": adjusted}, fields["adjusted"]
