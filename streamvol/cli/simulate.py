"""`streamvol simulate`."""

import sys
from argparse import ArgumentParser, Namespace

from streamvol.cli.estimation import add_estimation_arguments, options_from
lazy from streamvol.analysis.simulated_bars import MOST_DAILY_BARS, SCHEMA, Simulation
lazy from streamvol.common.progress import progress
lazy from streamvol.data.bars import check_symbol
lazy from streamvol.data.intervals import normalise_interval
lazy from streamvol.files.results.output import TableWriter

SUMMARY = "Simulate bars, with the true log-volatility in a column y."
EXAMPLE = "streamvol simulate --bars 50000 --out simulated.arrow"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="an .arrow, .parquet or .csv file")
    add("--bars", type=int, default=10_000, metavar="N", help="for each symbol (default: 10000)")
    add("--symbols", type=int, default=1, metavar="N", help="independent series (default: 1)")
    add("--symbol", default="SIM", metavar="NAME", help="numbered, if several (default: SIM)")
    add("--interval", metavar="LENGTH", help="default: 1d, or 1m for over 500000 bars")
    add_estimation_arguments(parser, "params", "model", "seed")


def run(args: Namespace) -> None:
    interval = normalise_interval(args.interval or ("1d" if args.bars <= MOST_DAILY_BARS else "1m"))
    name = check_symbol(args.symbol)
    simulation = Simulation(options_from(args), args.bars, args.symbols, interval, name)
    total = args.bars * args.symbols
    with TableWriter(args.out, SCHEMA) as writer, progress("simulate", total) as advance:
        for table in simulation.tables():
            writer.write(table)
            advance(len(table))
    print(f"wrote {total:,} bars of {interval} to {args.out}", file=sys.stderr)
