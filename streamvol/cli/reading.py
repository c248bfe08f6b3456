"""The flags of every command that reads price files, and of those that read positions."""

from argparse import ArgumentParser, Namespace

from streamvol.common.text import say
lazy from streamvol.analysis.backfill import built_bars
lazy from streamvol.data.bars import Bars
lazy from streamvol.engine.options.options import Options
lazy from streamvol.files.options import ReadOptions
lazy from streamvol.files.positions import Positions, read_positions
lazy from streamvol.files.prices import read_prices

_OTHER_COLUMNS = {
    "open": "opening prices",
    "high": "highs",
    "low": "lows",
    "volume": "volumes, or of trades' sizes",
    "bid": "quotes' bids",
    "ask": "quotes' asks",
    "id": "trades' ids",
}
# These have a second flag, for the positions file, which seldom comes from where the prices do.
_OF_POSITIONS = ("symbol_column", "time_column", "date_order", "decimal", "encoding", "sheet")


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
    for role, what in _OTHER_COLUMNS.items():
        add(f"--{role}-column", metavar="COLUMN", help=f"column of {what}")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number from 1")
    add(
        "--returns",
        choices=("fraction", "percent", "log"),
        help="the values are returns, in this unit, and not prices",
    )
    add("--trades", action="store_true", help="the rows are trades or quotes, and not bars")


def add_position_arguments(parser: ArgumentParser) -> None:
    """Add the flags that say how to read the file which the command's `--positions` names."""
    add = parser.add_argument_group(
        "reading positions", "All are worked out from the file, unless it leaves them open."
    ).add_argument
    add("--positions-column", metavar="COLUMN", help="column of amounts, by name or number from 1")
    add("--positions-as", choices=("values", "quantities"), help="the amounts are money, or units")
    for name in _OF_POSITIONS:
        flag = name.replace("_", "-")
        add(f"--positions-{flag}", metavar="TEXT", help=f"as --{flag}, for the positions")


def read_positions_from(args: Namespace) -> Positions:
    """Read the file that `--positions` names, and say how it was read."""
    own = {name: getattr(args, f"positions_{name}") for name in _OF_POSITIONS}
    options = ReadOptions(timezone=args.timezone, **own)
    book = read_positions(
        args.positions, options, column=args.positions_column, unit=args.positions_as
    )
    say(book.summary)
    return book


def read_options_from(args: Namespace) -> ReadOptions:
    return ReadOptions(**{name: getattr(args, name) for name in ReadOptions.__struct_fields__})


def read_bars(inputs: list[str], reading: ReadOptions, options: Options) -> Bars:
    """Read the bars that a backfill would estimate, with those that `--resample` builds."""
    prices = read_prices(inputs, reading.under(options))
    for summary in prices.summaries:
        say(summary)
    bars, totals = built_bars(prices.bars, options)
    for line in totals.warnings():
        say(line)
    return bars
