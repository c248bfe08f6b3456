"""`streamvol report`."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path

from streamvol.cli.book import book_name, files_read, history_from
from streamvol.cli.config_flag import given_reading, reading_and_options
from streamvol.cli.estimation import add_estimation_arguments, given_options, options_from
from streamvol.cli.reading import add_position_arguments, add_reading_arguments, read_bars
from streamvol.common.errors import InputError
from streamvol.common.extras import require
from streamvol.common.text import say
from streamvol.engine.options.declared import OPTIONS
lazy from streamvol.analysis.report.book import book_report
lazy from streamvol.analysis.report.document import Report, to_json
lazy from streamvol.analysis.report.page import to_html
lazy from streamvol.analysis.report.series import series_report
lazy from streamvol.analysis.report.simulated import simulated_report
lazy from streamvol.analysis.sample import each_series
lazy from streamvol.common.progress import progress
lazy from streamvol.data.bars import Bars
lazy from streamvol.data.periods import period_between
lazy from streamvol.files.locations import shown
lazy from streamvol.files.results.output import atomic_file

SUMMARY = "Show the risk of a series or a book, and how it has held, as one HTML file."
EXAMPLE = "streamvol report prices.csv --out report.html"

_SIMULATION_FLAGS = ("window", "iterations", "seed", "horizons")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help="files, folders or globs that hold the series")
    add("--out", required=True, metavar="FILE", help="the HTML file to write")
    add("--json", metavar="FILE", help="also save the numbers behind every plot and table")
    add("--simulated", action="store_true", help="repeat the paper's simulations, with no input")
    add("--start", metavar="TIME", help="the first date or time to show; earlier bars only warm")
    add("--end", metavar="TIME", help="the last one; a date takes in its whole day, in UTC")
    add("--positions", metavar="FILE", help="report on this book, as the book command reads it")
    add("--config", metavar="FILE", help="take [estimation], [[series]] and [reading] from here")
    # The paper's analyses are of expOU, and no other figure depends on the model.
    add_estimation_arguments(parser, *(name for name in OPTIONS if name != "model"))
    add_reading_arguments(parser)
    add_position_arguments(parser)


def run(args: Namespace) -> None:
    _check_usage(args)
    require("matplotlib", "report", "a report")
    inputs = files_read(args)
    with ExitStack() as stack:
        # Opened first, so that a bad destination is refused before the work and not after.
        page = stack.enter_context(atomic_file(args.out, inputs))
        numbers = None if args.json is None else stack.enter_context(atomic_file(args.json, inputs))
        report = _simulated(args) if args.simulated else _of_prices(args)
        with progress("drawing", len(report.plots())) as advance:
            page.write(to_html(report, advance))
        if numbers:
            numbers.write(to_json(report))
    for warning in report.warnings:
        say(f"warning: {warning}")
    for part, reason in report.left_out.items():
        say(f"left out: {part}: {reason}")
    say("wrote " + " and ".join(shown(path) for path in (args.out, args.json) if path))


def _check_usage(args: Namespace) -> None:
    if args.json and Path(args.json).resolve() == Path(args.out).resolve():
        raise InputError("--json and --out name the same file")
    of_positions = [name for name, value in vars(args).items() if "positions_" in name and value]
    if of_positions and args.positions is None:
        raise InputError(f"{_flag(of_positions[0])} needs --positions FILE")
    if not args.simulated:
        if not args.inputs:
            raise InputError("name a price file, or give --simulated")
        return
    if args.inputs:
        raise InputError("--simulated makes its own prices, so it takes no INPUT")
    others = (name for name in ("start", "end", "positions", "config") if getattr(args, name))
    for name in [*given_options(args), *others, *given_reading(args)]:
        if name not in _SIMULATION_FLAGS and (name, args.params) != ("params", "paper"):
            raise InputError(f"{_flag(name)} does not go with --simulated, which follows the paper")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _simulated(args: Namespace) -> Report:
    return simulated_report(options_from(args))


def _of_prices(args: Namespace) -> Report:
    period = period_between(args.start, args.end, "--")
    reading, options = reading_and_options(Namespace(**vars(args), model="expou"))
    if args.positions is not None:
        return book_report(history_from(args, reading, options), book_name(args), period)
    bars = _only_series(read_bars(args.inputs, reading, options), options.builds)
    if not period.has(bars.rows["time"]).any():
        raise InputError(f"{' '.join(bars.keys[0])} has no bars between --start and --end")
    return series_report(bars[bars.rows["time"] < period.stop], options, period.start)


def _only_series(bars: Bars, are_built: bool) -> Bars:
    found = list(each_series(bars))
    if not found:
        raise InputError("the input holds no bars")
    if len(found) > 1:
        names = ", ".join(" ".join(series.keys[0]) for series in found[:5])
        raise InputError(
            f"a report is on one series, and the input holds {len(found):,} "
            f"({names}{', ...' if found[5:] else ''}); pick one with --symbol or --interval"
            + ", and give --resample one interval"
            * are_built
        )
    return found[0]
