"""`streamvol backtest`."""

from argparse import ArgumentParser, Namespace
lazy from dataclasses import replace

from streamvol.cli.config_flag import (
    borrowed_settings,
    given_reading,
    reading_and_options,
    state_folder,
)
from streamvol.cli.estimation import add_estimation_arguments, given_options
from streamvol.cli.reading import add_reading_arguments
from streamvol.common.errors import InputError
from streamvol.common.text import counted, say
lazy from streamvol.analysis.backfill import estimate_batches
lazy from streamvol.analysis.backtest import Scoreboard
lazy from streamvol.analysis.backtest_table import SCHEMA, score_lines, score_table
lazy from streamvol.cli.export import check_out
lazy from streamvol.common.progress import progress
lazy from streamvol.engine.step.parallel import usable_cores
lazy from streamvol.files.locations import shown
lazy from streamvol.files.prices import find_inputs, stream_prices
lazy from streamvol.files.results.output import TableWriter, check_table_path
lazy from streamvol.files.results.result_table import result_schema, result_table
lazy from streamvol.store.final_results import FinalResults, selection_of

SUMMARY = "Test how the value at risk has held, for every series, level and side."
EXAMPLE = "streamvol backtest prices.csv --levels 0.95,0.99"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help="files, folders or globs of prices")
    add("--state", metavar="DIR", help="score what this daemon's folder has published instead")
    add("--out", metavar="FILE", help="write Arrow IPC, .parquet or .csv, and print no table")
    add("--config", metavar="FILE", help="the daemon's settings; with no INPUT, its state folder")
    add_estimation_arguments(parser)
    add_reading_arguments(parser)


def run(args: Namespace) -> None:
    if args.inputs and args.state is not None:
        raise InputError("give price files or --state, and not both")
    if not args.inputs and args.state is None and args.config is None:
        raise InputError("name a price file, or give --state DIR")
    scores = list((_of_prices(args) if args.inputs else _of_state(args)).scores())
    if args.out is None:
        print(*score_lines(scores), sep="\n")
        return
    with TableWriter(args.out, SCHEMA) as out:
        out.write(score_table(scores))
    say(f"wrote {counted(len(scores), 'row')} to {shown(args.out)}")


def _of_prices(args: Namespace) -> Scoreboard:
    reading, options = reading_and_options(args)
    # The next bar's risk depends on neither the search nor the other horizons.
    options = replace(options, horizons=(1,), iterations=1, fresh_draws=False)
    if args.out is not None:
        settings_files = filter(None, (args.config, args.params))
        check_table_path(args.out, [*find_inputs(args.inputs), *settings_files])
    prices = stream_prices(args.inputs, reading)
    for summary in prices.summaries:
        say(summary)
    board, schema = Scoreboard(), result_schema(options.layout, {})
    with progress("bars", prices.total) as advance:
        totals = estimate_batches(
            prices,
            lambda results: board.take(result_table(results, schema)),
            options,
            usable_cores(),
            advance,
        )
    totals.check_not_empty()
    for line in totals.warnings():
        say(line)
    return board


def _of_state(args: Namespace) -> Scoreboard:
    for name in [*given_options(args), *given_reading(args)]:
        if name not in ("symbol", "interval"):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} needs price files: a state folder is scored as published")
    folder = state_folder(args, None if args.config is None else borrowed_settings(args))
    if args.out is not None:
        check_out(args.out, folder)
        check_table_path(args.out, [] if args.config is None else [args.config])
    selection = selection_of(args.symbol, args.interval, None, None, False, None)
    board, results = Scoreboard(), FinalResults(folder, selection)
    say(f"{folder}: {results.summary()}")
    with progress("results", results.rows) as advance:
        for table in results.tables():
            board.take(table)
            advance(len(table))
    if board.unscored:
        say(
            f"left out {counted(board.unscored, 'result')} of release 0.1 or 0.2, which kept no "
            "breaches; to test those bars, export the folder and backtest that file"
        )
    if board.lacks_next_bar:
        say(
            "some results have no horizon of 1, so they test only the 99% long value at risk, "
            "and not its shortfall"
        )
    return board
