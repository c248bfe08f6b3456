"""`streamvol replay`: a price file as a live feed."""

import math
import signal
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import AsyncIterator
lazy import asyncio

from streamvol.cli.estimation import add_estimation_arguments, options_from
from streamvol.cli.reading import add_reading_arguments, read_options_from
from streamvol.common.errors import InputError
from streamvol.common.text import quoted, say
lazy from streamvol.bus.replay import broker_endpoint, frames, in_time_order, play_to_broker
lazy from streamvol.bus.settings.tables import SinkSettings
lazy from streamvol.bus.websocket.feed_server import serve_feed
lazy from streamvol.common.progress import progress
lazy from streamvol.data.bars import Bars
lazy from streamvol.files.prices import read_prices

SUMMARY = "Play price files to a broker, or serve them as a websocket feed."
EXAMPLE = "streamvol replay prices.csv --to mqtt://localhost --rate 100"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where(
        "--to",
        metavar="URL",
        help="broker to publish to, on bars/<interval>/<symbol>, or - for standard output",
    )
    where(
        "--serve",
        metavar="HOST:PORT",
        type=_host_and_port,
        help="play the bars to each websocket client that connects here, until interrupted",
    )
    parser.add_argument(
        "--rate", metavar="N", type=_rate, help="bars a second (default, or 0: no limit)"
    )
    add_estimation_arguments(parser, "changes")
    add_reading_arguments(parser)


def run(args: Namespace) -> None:
    kind = "trades" if args.trades else "bars"
    if args.serve:
        host, port = args.serve
        asyncio.run(_serve(_read(args), kind, host, port, args.rate))
        return
    try:
        endpoint = broker_endpoint(SinkSettings(url=args.to))
    except InputError as error:
        raise InputError(f"--to: {str(error).removeprefix('url: ')}") from None
    bars = _read(args)
    with progress("replay", len(bars)) as advance:
        asyncio.run(play_to_broker(bars, endpoint, args.rate, advance))
    where = "standard output" if endpoint.address.is_pipe else endpoint.address.public
    say(f"sent {len(bars):,} {kind} to {where}")


def _read(args: Namespace) -> Bars:
    prices = read_prices(args.inputs, read_options_from(args).under(options_from(args)))
    for summary in prices.summaries:
        say(summary)
    return in_time_order(prices.bars)


async def _serve(bars: Bars, kind: str, host: str, port: int, rate: float | None) -> None:
    async def play() -> AsyncIterator[bytes]:
        async for frame in frames(bars, rate):
            yield frame
        say(f"sent {len(bars):,} {kind} to a client")

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serve_feed(play, host, port) as url:
        say(f"serving {len(bars):,} {kind} at {url}; Ctrl-C stops it")
        await stop.wait()


def _host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("ws://").rstrip("/").rpartition(":")
    if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65_535):
        raise ArgumentTypeError(f"{quoted(text)} is not like 127.0.0.1:9000")
    return host.strip("[]") or "127.0.0.1", int(port)


def _rate(text: str) -> float | None:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 <= rate < math.inf:
        raise ArgumentTypeError(f"{quoted(text)} is not a number of bars a second")
    return rate or None
