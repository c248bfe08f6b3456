"""Tables to one batch: each series in time order, with one bar for each time, or every trade."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import BAR, PLAIN_BAR, PRICE_FIELDS, Bars, Records
from streamvol.data.trades import TradeColumns, packed
from streamvol.data.verdicts import ABSOLUTE_ADVICE
from streamvol.files.arrays import Integers, Mask
from streamvol.files.layout.closes import NAME_THE_UNIT, close_of
from streamvol.files.layout.columns import ColumnPlan, plan_columns
from streamvol.files.layout.shared_times import check_shared_times
from streamvol.files.layout.side_by_side import tables_in
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import NoRowsError, RawTable
from streamvol.files.series.adjustment import Columns, apply_factor
from streamvol.files.series.disorder import check_disorder, check_not_mixed
from streamvol.files.series.extract import Extractor, concatenated
from streamvol.files.series.naming import name_of_file, name_series
from streamvol.files.series.returns import (
    compound,
    look_like_prices,
    percents_as_levels,
    plain_returns,
    runs_of,
    series_like_returns,
)
from streamvol.files.series.summary import FileSummary
from streamvol.files.series.timeline import differ, time_order
from streamvol.files.series.trade_order import arrival_order, trade_order

_BLOCK = 8192  # Rows packed at a time: few enough to stay in the cache.
_SHARE = 32  # Blocks that are worth a thread.
# Two files that share only a name are different series if this many closes are this far apart.
_MANY = 10
_FAR = 0.02


@dataclass(frozen=True)
class Prices:
    bars: Bars  # Series by series, each in time order.
    summaries: list[str]  # One line for each file, for the caller to print.
    warnings: list[str]  # The parts of those lines that a caller in Python must not miss.


class Part(NamedTuple):
    """One table's bars, in order and without repeats."""

    summary: FileSummary
    columns: Columns


def read_raw_table(raw_table: RawTable, name: str, path: str, options: ReadOptions) -> list[Part]:
    """The bars of a table, or of each of those that stand side by side in it."""
    if not len(raw_table):
        raise NoRowsError("has no rows")
    if options.returns:
        raw_table = plain_returns(raw_table, options.returns)
    try:
        return _read_tables(raw_table, name, path, options)
    except InputError:
        if options.returns or not options.may_be_signed(None):
            raise
        # A percent sign marks what is no price, but a yield has one too.
        with suppress(InputError):
            levels = percents_as_levels(raw_table, keeps_names=options.close_column is not None)
            return _read_tables(levels, name, path, options)
        raise


def _read_tables(raw_table: RawTable, name: str, path: str, options: ReadOptions) -> list[Part]:
    parts, empty = [], []
    for table in (tables := tables_in(raw_table, options)):
        try:
            parts.append(_read_part(table, plan_columns(table, options), name, path, options))
        except NoRowsError:
            empty.append(table.titles(range(len(table.names))))
            if len(empty) == len(tables):
                raise
    parts[-1].summary.notes += [f"no prices under {titles}" for titles in empty]
    labels = [label for part in parts for label in part.summary.extractor.labels]
    if len(parts) > 1 and (len(set(labels)) < len(labels) or not all(own.symbol for own in labels)):
        raise InputError(
            "holds tables side by side, each with its own dates but not its own name; "
            "pick one with --close-column NUMBER"
        )
    return parts


def _read_part(
    raw_table: RawTable, plan: ColumnPlan, name: str, path: str, options: ReadOptions
) -> Part:
    summary = FileSummary(name, path, Extractor(plan, options))
    columns = summary.extractor.extract(raw_table)
    if options.trades:
        return _trades_part(summary, columns)
    if (order := time_order(columns["series"], columns["time"])) is not None:
        if not plan.has_revisions:
            check_disorder(columns["series"], columns["time"])
        columns = _taken(columns, order)
    summary.timeline.take(columns)
    summary.check_rows()
    if summary.timeline.conflicts and plan.may_hide_series:
        check_shared_times(raw_table, plan, options)
    if not options.returns and (without := _without_returns(summary, columns)):
        return _read_part(raw_table, without, name, path, options)
    summary.check_conflicts()
    if (replaced := summary.timeline.replaced_rows()).size:
        columns = {name: np.delete(values, replaced) for name, values in columns.items()}
    if "factor" in columns:
        columns, is_applied = apply_factor(columns)
        summary.notes += ["adjusted by the factor given, back from the last close"] * is_applied
    return Part(summary, columns)


def _trades_part(summary: FileSummary, columns: Columns) -> Part:
    if (order := arrival_order(columns["series"], columns["time"])) is not None:
        columns = _taken(columns, order)
        summary.notes.append("newest first")
    if (order := trade_order(columns)) is not None:
        check_disorder(columns["series"], columns["time"])
        check_not_mixed(columns["series"], columns["close"], order)
        columns = _taken(columns, order)
    summary.timeline.take(columns)
    summary.check_rows()
    return Part(summary, columns)


def _without_returns(summary: FileSummary, columns: Columns) -> ColumnPlan | None:
    """Refuse returns that were taken for prices, or plan to read only the prices beside them."""
    plan, close = summary.extractor.plan, columns["close"]
    symbols = [label.symbol for label in summary.extractor.labels]
    found = series_like_returns(columns["series"], close)
    found = [each for each in found if not summary.extractor.options.may_be_signed(symbols[each])]
    if not found:
        return None
    odd = {symbols[number] for number in found}
    has_prices = 2 * len(found) < len(symbols) or any(
        look_like_prices(close[rows] / 100) for _, rows in runs_of(columns["series"])
    )
    if has_prices and len(plan.series) > 1 and not odd.isdisjoint(plan.series):
        unread = [close_of(fields) for name, fields in plan.series.items() if name in odd]
        series = {name: fields for name, fields in plan.series.items() if name not in odd}
        return replace(plan, series=series, unread=[*unread, *plan.unread])
    first = symbols[found[0]]
    told = f"the values{f' of {quoted(first)}' if first else ''} look like returns, not prices"
    if not has_prices:
        raise InputError(f"{told}; {NAME_THE_UNIT}; or {ABSOLUTE_ADVICE}")
    summary.notes.append(told)
    return None


def merge(parts: Sequence[Part], options: ReadOptions) -> Prices:
    summaries = [part.summary for part in parts]
    apart: set[str] = set()
    while True:
        keys, series = name_series(summaries, options, apart)
        columns, clashes = _merged(parts, series, options.trades)
        clashes = [pair for pair in clashes if _share_only_a_name(*pair, options)]
        if not clashes:
            rows = records(columns)
            if options.returns:
                compound(rows)
            lines = [summary.line() for summary in summaries]
            warnings = [note for summary in summaries for note in summary.warnings()]
            return Prices(Bars(keys, rows), lines, warnings)
        names = {name_of_file(summary) for pair in clashes for summary in pair}
        if names <= apart or options.symbol is not None:
            one, other = clashes[0]
            raise InputError(
                f"{one.name} and {other.name} have different prices for the same times, so they "
                "are not one series; read them apart, or name each file for its symbol"
            )
        apart |= names


def records(columns: Columns) -> Records:
    rows = np.zeros(len(columns["time"]), BAR)
    if "size" in columns:
        trades = TradeColumns(columns["time"], columns["close"], columns["size"], columns.get("id"))
        stored = np.broadcast_arrays(*packed(trades))
        columns = columns | dict(zip(PRICE_FIELDS, stored, strict=True))

    def pack(starts: range) -> None:
        for start in starts:
            block = rows[start : start + _BLOCK]
            for name in PLAIN_BAR.names or ():
                block[name] = columns[name][start : start + _BLOCK] if name in columns else np.nan
            if "split" in columns:
                block["split"] = columns["split"][start : start + _BLOCK]

    starts = range(0, len(rows), _BLOCK)
    shares = [starts[at : at + _SHARE] for at in range(0, len(starts), _SHARE)]
    if len(shares) > 1:
        with ThreadPoolExecutor(pa.cpu_count()) as threads:
            list(threads.map(pack, shares))
    else:
        pack(starts)
    return rows


def renumbered(columns: Columns, series: Integers) -> Columns:
    """With the final numbers of the series, and without those that are not wanted."""
    if np.array_equal(series, np.arange(len(series))):
        return columns
    columns = columns | {"series": series[columns["series"]]}
    return columns if (series >= 0).all() else _taken(columns, columns["series"] >= 0)


def _taken(columns: Columns, which: Integers | Mask) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def _merged(
    parts: Sequence[Part], series: list[Integers], are_trades: bool
) -> tuple[Columns, list[tuple[FileSummary, FileSummary]]]:
    """All the rows, and the pairs of files that disagree about most of the times they share."""
    if len(parts) == 1 and np.array_equal(series[0], np.arange(len(series[0]))):
        return parts[0].columns, []
    pieces = [renumbered(part.columns, own) for part, own in zip(parts, series, strict=True)]
    files = np.repeat(np.arange(len(parts)), [len(piece["time"]) for piece in pieces])
    columns: Columns = concatenated(pieces) | {"file": files}
    order = trade_order(columns) if are_trades else time_order(columns["series"], columns["time"])
    if order is not None:
        columns = _taken(columns, order)
    files, time, close = columns.pop("file"), columns["time"], columns["close"]
    # Trades of two files seldom share a time, so neighbours are compared.
    meet = np.diff(files) != 0 if are_trades else np.diff(time) == 0
    old = np.flatnonzero(meet & (np.diff(columns["series"]) == 0))
    new = old + 1

    def by_file(which: Mask | slice) -> list[int]:
        counts: list[int] = np.bincount(files[new[which]], minlength=len(parts)).tolist()
        return counts

    far = differ(close[old], close[new], _FAR)
    counts = by_file(slice(None)), by_file(differ(close[old], close[new])), by_file(far)
    clashes = []
    for file, (overlaps, conflicts, far_apart) in enumerate(zip(*counts, strict=True)):
        summary = parts[file].summary
        if not are_trades:
            summary.overlaps, summary.overlap_conflicts = overlaps, conflicts
        if far_apart >= max(_MANY, overlaps / 2):
            earlier = files[old[far & (files[new] == file)][0]]
            clashes.append((parts[earlier].summary, summary))
    if old.size and not are_trades:
        columns = {name: np.delete(values, old) for name, values in columns.items()}
    return columns, clashes


def _share_only_a_name(one: FileSummary, other: FileSummary, options: ReadOptions) -> bool:
    """Whether nothing but a guess makes one series of these files."""
    if any(label.symbol for summary in (one, other) for label in summary.extractor.labels):
        return False
    if options.symbol is None:
        return True
    # Given AAPL.csv and MSFT.csv, --symbol AAPL was meant to pick one and not to join them.
    names = {name_of_file(summary).casefold() for summary in (one, other)}
    return len(names) > 1 and options.symbol.casefold() in names
