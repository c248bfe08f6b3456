"""`streamvol fetch`."""

from argparse import ArgumentParser, Namespace
from typing import NamedTuple
lazy import asyncio
lazy import time
lazy from contextlib import AsyncExitStack

lazy from msgspec.structs import replace

from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.text import say
lazy from streamvol.bus.history.errors import HistoryError
lazy from streamvol.bus.history.vendor import VendorHistory, open_history
lazy from streamvol.bus.history.windows import Retries
lazy from streamvol.bus.settings.resolve import resolve_source
lazy from streamvol.bus.settings.symbols import our_symbol
lazy from streamvol.bus.settings.tables import SourceSettings
lazy from streamvol.common.progress import progress
lazy from streamvol.data.bars import SeriesKey, check_symbol, format_time
lazy from streamvol.data.intervals import DAY, interval_length, normalise_interval
lazy from streamvol.data.periods import given_stop, given_time
lazy from streamvol.files.results.output import TableWriter
lazy from streamvol.files.results.price_writer import newest_first, price_schema
lazy from streamvol.service.settings.tables import load_settings

SUMMARY = "Save a vendor's history as a price file."
EXAMPLE = (
    "streamvol fetch --feed binance --symbol BTCUSDT --interval 1d --start 2020-01-01 --out btc.csv"
)


class _Wanted(NamedTuple):
    history: "VendorHistory"  # noqa: UP037 - A named tuple would import it for `--help`.
    symbol: str  # The vendor's.
    name: str  # Ours.
    interval: str


def add_arguments(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--feed", metavar="NAME", help="a vendor's preset, such as binance")
    where("--config", metavar="FILE", help="use the sources of a daemon's settings file")
    add = parser.add_argument
    add("--symbol", action="append", metavar="NAME", help="as the vendor names it; repeatable")
    add("--interval", metavar="LENGTH", help="such as 1m or 1d (default: the source's)")
    add("--start", required=True, metavar="DATE", help="a date, or a time (UTC unless it says)")
    add("--end", metavar="DATE", help="the last date, or a time to stop before (default: now)")
    add("--out", required=True, metavar="FILE", help="an .arrow, .parquet or .csv file")
    add("--history-url", metavar="URL", help="replaces the vendor's scheme, host and port")


def run(args: Namespace) -> None:
    start, end = _span(args)
    wanted = _wanted(args)
    with TableWriter(args.out, price_schema(), [args.config] if args.config else []) as writer:
        total = asyncio.run(_fetch_all(wanted, start, end, writer))
        if not total:
            raise StreamvolError("the vendor has no bars in that time, so nothing was written")
    say(f"wrote {total:,} bars to {args.out}")


def _span(args: Namespace) -> tuple[int, int]:
    start, end = given_time("--start", args.start), time.time_ns() // 1000
    if args.end is not None:
        end = min(end, given_stop("--end", args.end, is_included=False))
    if start >= end:
        raise InputError("--start must be in the past, and before --end")
    return start, end


def _wanted(args: Namespace) -> list[_Wanted]:
    retries = Retries(attempts=6, patience=15 * 60, when_down=True, on_wait=_say_waiting)
    asked = args.interval and normalise_interval(args.interval)
    wanted: dict[tuple[str, str], _Wanted] = {}
    for given in _sources(args, asked):
        if (history := open_history(given, retries)) is None:
            continue
        source = resolve_source(given)
        interval = asked or source.interval
        if interval is None or interval not in history.intervals:
            problem = f"has no {interval} bars" if interval else "needs one"
            choices = ", ".join(history.intervals)
            raise InputError(f"--interval: the history {problem}; choose from {choices}")
        symbols = args.symbol or source.symbols
        if not symbols or "*" in symbols:
            raise InputError("--symbol: name each symbol to fetch")
        for symbol in map(history.live_symbol, symbols):
            one = _Wanted(history, symbol, our_symbol(source, symbol), interval)
            first = wanted.setdefault((one.name, interval), one)
            if first.history.origin != history.origin:
                raise InputError(f"two sources have {one.name}; give one a symbol_prefix")
            if first.symbol != symbol:
                raise InputError(
                    f"{first.symbol} and {symbol} are both renamed {one.name}; "
                    "fetch each to a file of its own, with --symbol"
                )
    if not wanted:
        raise InputError(
            f"{args.config}: no source has a history; a preset whose url is replaced "
            "needs history_url"
        )
    return list(wanted.values())


def _sources(args: Namespace, interval: str | None) -> list[SourceSettings]:
    args.symbol = args.symbol and [check_symbol(symbol) for symbol in args.symbol]
    if args.config:
        sources = load_settings(args.config, {}, {}).sources
    elif not args.symbol or not interval:
        raise InputError("--feed needs --symbol and --interval")
    else:
        sources = [SourceSettings(feed=args.feed, symbols=args.symbol)]
    ready = []
    for source in sources:
        if source.feed:
            source = replace(source, symbols=source.symbols or args.symbol or [])
        if interval and not (source.interval or source.positions):
            source = _with_interval(source, interval)
        if args.history_url and resolve_source(source).history:
            source = replace(source, history_url=args.history_url)
        ready.append(source)
    return ready


def _with_interval(source: SourceSettings, interval: str) -> SourceSettings:
    """The history may have an interval that the live feed lacks, and that is no fault here."""
    lenient = replace(source, interval=interval, intervals={interval: interval} | source.intervals)
    history = resolve_source(lenient).history
    return lenient if history and history.intervals else replace(source, interval=interval)


async def _fetch_all(wanted: list[_Wanted], start: int, end: int, writer: TableWriter) -> int:
    async with AsyncExitStack() as stack:
        for history in dict.fromkeys(one.history for one in wanted):
            await stack.enter_async_context(history)
        return sum([await _fetch(one, start, end, writer) for one in wanted])


async def _fetch(wanted: _Wanted, start: int, end: int, writer: TableWriter) -> int:
    label = f"{wanted.name} {wanted.interval}"
    walk = wanted.history.walk(wanted.symbol, wanted.interval, start, end)
    count = first = last = 0
    key = SeriesKey(wanted.name, wanted.interval)
    with progress(label, None) as advance, newest_first(writer, key) as add:
        try:
            async for bars in walk.pages():
                add(bars)
                advance(len(bars))
                first, last = bars[0].time, last if count else bars[-1].time
                count += len(bars)
        except HistoryError as error:
            wait = f"; try again in {error.retry_after:,.0f} s" if error.retry_after else ""
            raise StreamvolError(f"{label}: {wanted.history.origin}: {error}{wait}") from None
    if not count:
        only_latest = "; it keeps only later ones" if walk.exhausted else ""
        say(f"warning: {label}: the vendor has no bars in that time{only_latest}")
        return 0
    say(f"{label}: {count:,} bars, from {format_time(first)} to {format_time(last)}")
    slack = 4 * DAY + 2 * interval_length(wanted.interval)  # A long weekend is no shortfall.
    if walk.exhausted or first - start > slack:
        say(f"warning: {label}: less than was asked; the vendor has only these, and none older")
    if end - last > slack:
        say(f"warning: {label}: less than was asked; the vendor has no later bars")
    return count


def _say_waiting(error: HistoryError, seconds: float) -> None:
    say(f"{error}; trying again in {seconds:,.1f} s")
