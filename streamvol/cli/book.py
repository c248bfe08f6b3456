"""`streamvol book`."""

from argparse import ArgumentParser, Namespace
from pathlib import PurePath

from streamvol.cli.config_flag import reading_and_options
from streamvol.cli.estimation import add_estimation_arguments
from streamvol.cli.reading import add_position_arguments, add_reading_arguments, read_positions_from
from streamvol.common.errors import InputError, located
from streamvol.common.text import counted, say
lazy from streamvol.analysis.book import BookHistory, book_history
lazy from streamvol.analysis.book_positions import given_book
lazy from streamvol.analysis.book_table import book_table
lazy from streamvol.analysis.report.book import book_report
lazy from streamvol.analysis.report.text import to_lines
lazy from streamvol.data.periods import period_between
lazy from streamvol.engine.options.options import Options
lazy from streamvol.files.locations import find_inputs, shown
lazy from streamvol.files.options import ReadOptions
lazy from streamvol.files.prices import read_prices
lazy from streamvol.files.results.output import TableWriter, check_table_path

SUMMARY = "Show a book's risk in money, who contributes, and how its value at risk has held."
EXAMPLE = "streamvol book prices.csv --positions positions.csv"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="PRICES", help="files, folders or globs of prices")
    add(
        "--positions",
        required=True,
        metavar="FILE",
        help="a table of symbols with signed values or quantities, and perhaps dates",
    )
    add("--end", metavar="TIME", help="show the book as of this date or time, not the last")
    add("--out", metavar="FILE", help="also write each row, as Arrow IPC, .parquet or .csv")
    add("--shares", action="store_true", help="give --out each member's share of the risk too")
    add("--config", metavar="FILE", help="take [estimation], [[series]] and [reading] from here")
    add_estimation_arguments(parser)
    add_reading_arguments(parser)
    add_position_arguments(parser)


def run(args: Namespace) -> None:
    if args.shares and args.out is None:
        raise InputError("--shares adds columns to the file that --out names; give that too")
    period = period_between(None, args.end, "--")
    reading, options = reading_and_options(args)
    if args.out is not None:
        check_table_path(args.out, files_read(args))
    history = history_from(args, reading, options)
    report = book_report(history, book_name(args), period)
    # Written first, since a reader such as `head` may close the pipe and so end the command.
    if args.out is not None:
        table = book_table(history, args.shares).filter(period.has(history.times))
        with TableWriter(args.out, table.schema) as out:
            out.write(table)
        say(f"wrote {counted(len(table), 'row')} to {shown(args.out)}")
    print(*to_lines(report), sep="\n")


def files_read(args: Namespace) -> list[str]:
    """List the files that no output may replace."""
    prices = find_inputs(args.inputs) if args.inputs else []
    return [*prices, *filter(None, (args.positions, args.config, args.params))]


def book_name(args: Namespace) -> str:
    return PurePath(shown(args.positions)).name


def history_from(args: Namespace, reading: ReadOptions, options: Options) -> BookHistory:
    """Read the positions and the prices that the arguments name, and work out every row."""
    held = read_positions_from(args)
    with located(shown(args.positions)):
        book = given_book(held.positions, held.quantities)
    prices = read_prices(args.inputs, reading)
    for summary in prices.summaries:
        say(summary)
    history = book_history(prices.bars, book, options, timezone=reading.timezone)
    for line in history.totals.warnings():
        say(line)
    return history
