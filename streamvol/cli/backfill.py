"""`streamvol backfill`."""

import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable

from streamvol.cli.estimation import add_estimation_arguments, options_from
from streamvol.cli.reading import add_reading_arguments, read_options_from
from streamvol.common.errors import InputError
from streamvol.common.text import printable

SUMMARY = "Estimate every bar of some price files, into one table."
EXAMPLE = "streamvol backfill prices.csv --out volatility.parquet"

MAX_THREADS = 1024


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="Arrow IPC, or .parquet or .csv by its suffix"
    )
    parser.add_argument(
        "--threads", type=int, metavar="N", help="threads to estimate on (default: one a core)"
    )
    add_estimation_arguments(parser)
    add_reading_arguments(parser)


def run(args: Namespace) -> None:
    # A job scheduler's SIGTERM, like Ctrl-C, must leave no unfinished file.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _backfill(args)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _backfill(args: Namespace) -> None:
    started = time.monotonic()
    from streamvol.analysis.backfill import backfill
    from streamvol.analysis.backfill_tally import counted
    from streamvol.common.progress import progress
    from streamvol.files.locations import shown
    from streamvol.files.prices import stream_prices

    if args.threads is not None and not 1 <= args.threads <= MAX_THREADS:
        raise InputError(f"--threads must be from 1 to {MAX_THREADS:,}, not {args.threads}")
    options = options_from(args)
    prices = stream_prices(args.inputs, read_options_from(args))
    _say(prices.summaries)
    with progress("bars", prices.total) as advance:
        tally = backfill(prices, args.out, options, args.threads, advance)
    closing = (
        f"wrote {counted(tally.accepted, 'result')} of {tally.series:,} series "
        f"to {shown(args.out)} in {time.monotonic() - started:.1f} s"
    )
    _say([*tally.warnings(), closing])


def _say(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)
