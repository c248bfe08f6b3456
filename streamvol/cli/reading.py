"""The flags of every command that reads price files."""

from argparse import ArgumentParser, Namespace

from streamvol.common.text import say
lazy from streamvol.analysis.backfill import built_bars
lazy from streamvol.data.bars import Bars
lazy from streamvol.engine.options.options import Options
lazy from streamvol.files.options import ReadOptions
lazy from streamvol.files.prices import read_prices


def add_reading_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading prices", "All are worked out from each file, unless it leaves them open."
    ).add_argument
    add("--symbol", metavar="NAME", help="name a file's only series, or pick one of many")
    add("--interval", metavar="LENGTH", help="length of a bar, such as 5m, 1h or 1d")
    add("--timezone", metavar="ZONE", help="zone of times that state none (default: UTC)")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read a date like 01/02/03")
    add("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="encoding of text files, such as cp1251")
    add("--time-column", metavar="COLUMN", help="column of times, by name or number from 1")
    add("--close-column", metavar="COLUMN", help="column of closing prices")
    add("--symbol-column", metavar="COLUMN", help="column of symbols, or several with commas")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number from 1")
    add(
        "--returns",
        choices=("fraction", "percent", "log"),
        help="the values are returns, in this unit, and not prices",
    )
    add("--trades", action="store_true", help="the rows are trades or quotes, and not bars")


def read_options_from(args: Namespace) -> ReadOptions:
    return ReadOptions(**{name: getattr(args, name) for name in ReadOptions.__struct_fields__})


def read_bars(args: Namespace, options: Options) -> Bars:
    """Read the bars that a backfill would estimate, with those that `--resample` builds."""
    prices = read_prices(args.inputs, read_options_from(args))
    for summary in prices.summaries:
        say(summary)
    bars, totals = built_bars(prices.bars, options)
    for line in totals.warnings():
        say(line)
    return bars
