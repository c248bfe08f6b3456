"""`streamvol backfill`."""

import sys
import time
from argparse import ArgumentParser, Namespace

from streamvol.cli.config_flag import reading_and_options
from streamvol.cli.estimation import add_estimation_arguments
from streamvol.cli.reading import add_reading_arguments
from streamvol.common.errors import InputError
from streamvol.common.extras import require
from streamvol.common.text import say
lazy from streamvol.analysis.backfill import backfill
lazy from streamvol.analysis.backfill_latest import table_lines
lazy from streamvol.analysis.backfill_totals import BackfillTotals
lazy from streamvol.analysis.cluster.backfill import backfill_on_cluster
lazy from streamvol.common.progress import progress
lazy from streamvol.common.text import counted
lazy from streamvol.engine.step.parallel import MAX_THREADS
lazy from streamvol.files.locations import shown
lazy from streamvol.files.prices import find_inputs, stream_prices
lazy from streamvol.files.results.output import check_table_path

SUMMARY = "Estimate every bar of some price files, into one table."
EXAMPLE = "streamvol backfill prices.csv --out volatility.parquet"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="Arrow IPC, or .parquet or .csv by its suffix"
    )
    parser.add_argument(
        "--threads", type=int, metavar="N", help="threads to estimate on (default: one a core)"
    )
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on this Dask cluster, with one thread a task; --out is then a new folder",
    )
    parser.add_argument(
        "--config", metavar="FILE", help="take [estimation], [[series]] and [reading] from here"
    )
    add_estimation_arguments(parser)
    add_reading_arguments(parser)


def run(args: Namespace) -> None:
    started = time.monotonic()
    if args.threads is not None and not 1 <= args.threads <= MAX_THREADS:
        raise InputError(f"--threads must be from 1 to {MAX_THREADS:,}, not {args.threads}")
    totals = _here(args) if args.scheduler is None else _on_cluster(args)
    for line in totals.warnings():
        say(line)
    say(
        f"wrote {counted(totals.accepted, 'result')} of {totals.series:,} series "
        f"to {shown(args.out)} in {time.monotonic() - started:.1f} s"
    )
    if sys.stderr.isatty():
        for line in ("", *table_lines(totals.latest, totals.series)):
            say(line)


def _here(args: Namespace) -> BackfillTotals:
    reading, options = reading_and_options(args)
    settings_files = filter(None, (args.config, args.params))
    check_table_path(args.out, [*find_inputs(args.inputs), *settings_files])
    prices = stream_prices(args.inputs, reading)
    for summary in prices.summaries:
        say(summary)
    with progress("bars", prices.total) as advance:
        return backfill(prices, args.out, options, args.threads, advance)


def _on_cluster(args: Namespace) -> BackfillTotals:
    require("distributed", "dask", "--scheduler")
    reading, options = reading_and_options(args)
    return backfill_on_cluster(
        args.scheduler, args.inputs, reading, args.out, options, args.threads, say
    )
