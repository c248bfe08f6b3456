"""Tables to one batch of bars: each series in time order, with one bar for each time."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.engine.bars import BAR, Bars, Records
from streamvol.files.arrays import Integers, Mask
from streamvol.files.layout.columns import plan_columns
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import NoRowsError, RawTable
from streamvol.files.series.disorder import check_disorder
from streamvol.files.series.extract import Columns, Extractor, concatenated
from streamvol.files.series.naming import name_of_file, name_series
from streamvol.files.series.summary import FileSummary
from streamvol.files.series.timeline import differ, time_order

_BLOCK = 8192  # Rows packed at a time: few enough to stay in the cache.
_SHARE = 32  # Blocks that are worth a thread.
# Two files that share only a name are different series if this many closes are this far apart.
_MANY = 10
_FAR = 0.02


@dataclass(frozen=True)
class Prices:
    bars: Bars  # Series by series, each in time order.
    summaries: list[str]  # One line for each file, for the caller to print.


class Part(NamedTuple):
    """One table's bars, in order and without repeats."""

    account: FileSummary
    columns: Columns


def read_raw_table(raw_table: RawTable, name: str, path: str, options: ReadOptions) -> Part:
    if not len(raw_table):
        raise NoRowsError("has no rows")
    account = FileSummary(name, path, Extractor(plan_columns(raw_table, options), options))
    columns = account.extractor.extract(raw_table)
    if (order := time_order(columns["series"], columns["time"])) is not None:
        check_disorder(columns["series"], columns["time"])
        columns = _taken(columns, order)
    account.timeline.add(columns["series"], columns["time"], columns["close"])
    account.check()
    if (replaced := account.timeline.replaced_rows()).size:
        columns = {name: np.delete(values, replaced) for name, values in columns.items()}
    return Part(account, columns)


def merge(parts: Sequence[Part], options: ReadOptions) -> Prices:
    accounts = [part.account for part in parts]
    apart: set[str] = set()
    while True:
        keys, series = name_series(accounts, options, apart)
        columns, clashes = _merged(parts, series)
        clashes = [pair for pair in clashes if _share_only_a_name(*pair, options)]
        if not clashes:
            return Prices(Bars(keys, records(columns)), [account.summary() for account in accounts])
        names = {name_of_file(account) for pair in clashes for account in pair}
        if names <= apart or options.symbol is not None:
            one, other = clashes[0]
            raise InputError(
                f"{one.name} and {other.name} have different prices for the same times, so they "
                "are not one series; read them apart, or name each file for its symbol"
            )
        apart |= names


def records(columns: Columns) -> Records:
    rows = np.empty(len(columns["time"]), BAR)

    def pack(starts: range) -> None:
        for start in starts:
            block = rows[start : start + _BLOCK]
            for name in BAR.names or ():
                block[name] = columns[name][start : start + _BLOCK] if name in columns else np.nan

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
    parts: Sequence[Part], series: list[Integers]
) -> tuple[Columns, list[tuple[FileSummary, FileSummary]]]:
    """All the rows, and the pairs of files that disagree about most of the times they share."""
    if len(parts) == 1 and np.array_equal(series[0], np.arange(len(series[0]))):
        return parts[0].columns, []
    pieces = [renumbered(part.columns, own) for part, own in zip(parts, series, strict=True)]
    files = np.repeat(np.arange(len(parts)), [len(piece["time"]) for piece in pieces])
    columns: Columns = concatenated(pieces) | {"file": files}
    if (order := time_order(columns["series"], columns["time"])) is not None:
        columns = _taken(columns, order)
    files, time, close = columns.pop("file"), columns["time"], columns["close"]
    old = np.flatnonzero((np.diff(time) == 0) & (np.diff(columns["series"]) == 0))
    new = old + 1

    def by_file(which: Mask | slice) -> list[int]:
        counts: list[int] = np.bincount(files[new[which]], minlength=len(parts)).tolist()
        return counts

    far = differ(close[old], close[new], _FAR)
    counts = by_file(slice(None)), by_file(differ(close[old], close[new])), by_file(far)
    clashes = []
    for file, (overlaps, conflicts, far_apart) in enumerate(zip(*counts, strict=True)):
        account = parts[file].account
        account.overlaps, account.overlap_conflicts = overlaps, conflicts
        if far_apart >= max(_MANY, overlaps / 2):
            earlier = files[old[far & (files[new] == file)][0]]
            clashes.append((parts[earlier].account, account))
    if old.size:
        columns = {name: np.delete(values, old) for name, values in columns.items()}
    return columns, clashes


def _share_only_a_name(one: FileSummary, other: FileSummary, options: ReadOptions) -> bool:
    """Whether nothing but a guess makes one series of these files."""
    if any(label.symbol for account in (one, other) for label in account.extractor.labels):
        return False
    if options.symbol is None:
        return True
    # Given AAPL.csv and MSFT.csv, --symbol AAPL was meant to pick one and not to join them.
    names = {name_of_file(account).casefold() for account in (one, other)}
    return len(names) > 1 and options.symbol.casefold() in names
