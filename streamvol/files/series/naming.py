"""Giving each series of each file its symbol and its interval."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion
from streamvol.data.bars import SeriesKey, check_symbol, to_datetime
from streamvol.data.intervals import (
    DAY,
    TRADES,
    interval_length,
    interval_name,
    normalise_interval,
)
from streamvol.files.arrays import Integers
from streamvol.files.layout.closes import TRADES_ADVICE
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.file_names import (
    DEFAULT_SYMBOL,
    short_name,
    whole_name,
    without_leading_day,
)
from streamvol.files.series.spacing import Spacing, read_spacing
from streamvol.files.series.summary import FileSummary
from streamvol.files.series.timeline import rounded_seconds
from streamvol.files.series.trades import check_not_closer


@dataclass(slots=True)
class _Piece:
    """One series' rows in one file."""

    file: int
    place: int  # Among the file's labels.
    symbol: str
    is_stated: bool  # Whether the file itself gives the symbol.
    interval: str | None
    steps: dict[int, int]
    first: int
    last: int


def name_series(
    summaries: Sequence[FileSummary], options: ReadOptions, apart: Collection[str] = ()
) -> tuple[list[SeriesKey], list[Integers]]:
    """The series, and for each file the series of each label, or -1 for one that is not wanted.

    Files whose short names are in `apart` go by their whole names.
    """
    pieces = [p for file, summary in enumerate(summaries) for p in _pieces(file, summary, apart)]
    for summary in summaries:
        summary.keys, summary.remarks = [None] * len(summary.extractor.labels), []
    if options.symbol is not None:
        pieces = _with_symbol(pieces, check_symbol(options.symbol), summaries[0].name)
    if options.trades:
        _as_trades(pieces, summaries, options)
    elif options.interval is not None:
        pieces = _with_interval(pieces, normalise_interval(options.interval), summaries)
    _infer_intervals([piece for piece in pieces if piece.interval is None], pieces, summaries)
    numbers: dict[SeriesKey, int] = {}
    series = [np.full(len(summary.keys), -1) for summary in summaries]
    for piece in pieces:
        key = summaries[piece.file].keys[piece.place] = SeriesKey(piece.symbol, str(piece.interval))
        series[piece.file][piece.place] = numbers.setdefault(key, len(numbers))
    return list(numbers), series


def name_of_file(summary: FileSummary) -> str:
    ends = summary.timeline.ends
    first, last = (to_datetime(int(t)).year for t in (ends["first"].min(), ends["last"].max()))
    name = short_name(summary.path, (first, last)) if summary.path else DEFAULT_SYMBOL
    return without_leading_day(name) if summary.extractor.options.trades else name


def _pieces(file: int, summary: FileSummary, apart: Collection[str]) -> list[_Piece]:
    name = name_of_file(summary)
    name = whole_name(summary.path) if name in apart else name
    spans = summary.timeline.ends[["first", "last"]].tolist()
    pieces = [
        _Piece(
            file, place, label.symbol or name, bool(label.symbol), label.interval, {}, *spans[place]
        )
        for label, place in summary.extractor.labels.items()
    ]
    for place, seconds, count in summary.timeline.steps():
        pieces[place].steps[seconds] = count
    return pieces


def _with_symbol(pieces: list[_Piece], symbol: str, name: str) -> list[_Piece]:
    stated = {piece.symbol for piece in pieces if piece.is_stated}
    alike = sorted(other for other in stated if other.casefold() == symbol.casefold())
    if symbol not in stated and len(stated) > 1:
        if len(alike) != 1:
            raise InputError(
                f"{name}: has no symbol {quoted(symbol)}; {suggestion(symbol, stated)}"
            )
        symbol = alike[0]
    if symbol in stated:
        pieces = [piece for piece in pieces if piece.symbol == symbol or not piece.is_stated]
    for piece in pieces:
        piece.symbol = symbol
    return pieces


def _as_trades(
    pieces: list[_Piece], summaries: Sequence[FileSummary], options: ReadOptions
) -> None:
    reached: dict[str, _Piece] = {}
    for piece in sorted(pieces, key=lambda piece: piece.first):
        piece.interval = TRADES
        earlier, summary = reached.setdefault(piece.symbol, piece), summaries[piece.file]
        if earlier is not piece and piece.first < earlier.last:
            plans = summary.extractor.plan, summaries[earlier.file].extractor.plan
            if not all(plan.has("id") or not plan.has("volume") for plan in plans):
                summary.remarks[:] = [
                    f"it overlaps {summaries[earlier.file].name}, and with no ids a trade that is "
                    "in both counts twice in the volume"
                ]
        reached[piece.symbol] = max(earlier, piece, key=lambda piece: piece.last)
    if options.interval is not None:
        summaries[0].remarks.append("--interval is not used, since trades have none")


def _with_interval(
    pieces: list[_Piece], interval: str, summaries: Sequence[FileSummary]
) -> list[_Piece]:
    stated = {piece.interval for piece in pieces if piece.interval}
    if interval in stated:
        pieces = [piece for piece in pieces if piece.interval in (interval, None)]
    elif len(stated) > 1:
        raise InputError(
            f"{summaries[0].name}: has no {interval} bars, only {', '.join(sorted(stated))}"
        )
    found = [read_spacing(piece.steps) for piece in pieces]
    lengths = {spacing.length for spacing in found if spacing.firm}
    if len(lengths) > 1 and interval_length(interval) in lengths:
        # Files of several intervals: the flag picks among them.
        fits = [not s.firm or s.length == interval_length(interval) for s in found]
        pieces = [piece for piece, fit in zip(pieces, fits, strict=True) if fit]
    for piece in pieces:
        if piece.interval != interval:
            check_not_closer(piece.steps, interval, summaries[piece.file].name)
        length, firm = read_spacing(piece.steps)
        if length and firm and length != interval_length(interval):
            summaries[piece.file].remarks[:] = [
                f"the rows are {interval_name(length)} apart, and --interval does not resample them"
            ]
        piece.interval = interval
    return pieces


def _infer_intervals(
    pending: list[_Piece], pieces: list[_Piece], summaries: Sequence[FileSummary]
) -> None:
    """By a piece's own steps if they are clear, else by its symbol's other files or its file's."""
    unclear: dict[str, list[_Piece]] = defaultdict(list)
    for piece in pending:
        length, firm = read_spacing(piece.steps)
        if length and firm:
            piece.interval = interval_name(length)
        else:
            unclear[piece.symbol].append(piece)
    by_symbol: dict[str, Counter[str]] = defaultdict(Counter)
    by_file: dict[int, Counter[str]] = defaultdict(Counter)
    for piece in pieces:
        if piece.interval:
            by_symbol[piece.symbol][piece.interval] += 1
            by_file[piece.file][piece.interval] += 1
    for symbol, group in unclear.items():
        length, firm = _pooled(group)
        for piece in group:
            own = read_spacing(piece.steps).length
            known = [*by_symbol[symbol].most_common(), *by_file[piece.file].most_common()]
            fitting = [name for name, _ in known if not own or own % interval_length(name) == 0]
            if fitting and not (firm and not by_symbol[symbol]):
                piece.interval = fitting[0]
            elif length or (not piece.steps and piece.first % DAY == 0):
                piece.interval = interval_name(length or DAY)
            else:
                cause = (
                    "are not evenly spaced" if piece.steps else "are too few to tell an interval"
                )
                summary = summaries[piece.file]
                raise InputError(
                    f"{summary.name}: the times of {quoted(symbol)} {cause}; {_advice(summary)}"
                )


def _advice(summary: FileSummary) -> str:
    """Say what to do about times that show no interval."""
    plan = summary.extractor.plan
    if plan.names_trades:
        return TRADES_ADVICE
    of_bars = "if the rows are bars, give their length with --interval LENGTH"
    return of_bars if plan.has("high") else f"{TRADES_ADVICE}; {of_bars}"


def _pooled(group: list[_Piece]) -> Spacing:
    """The spacing of short pieces together, such as one file for each day."""
    steps: Counter[int] = Counter()
    for piece in group:
        steps.update(piece.steps)
    if not steps:
        firsts = np.unique([piece.first for piece in group])
        steps.update(rounded_seconds(np.diff(firsts)).tolist())
    return read_spacing(steps)
