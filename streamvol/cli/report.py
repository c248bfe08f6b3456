"""`streamvol report`."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path

from streamvol.cli.estimation import add_estimation_arguments, given_options, options_from
from streamvol.cli.reading import add_reading_arguments, read_bars, read_options_from
from streamvol.common.errors import InputError
from streamvol.common.extras import require
from streamvol.common.text import say
lazy from streamvol.analysis.report.document import Report, to_json
lazy from streamvol.analysis.report.page import to_html
lazy from streamvol.analysis.report.series import series_report
lazy from streamvol.analysis.report.simulated import simulated_report
lazy from streamvol.analysis.sample import each_series
lazy from streamvol.common.progress import progress
lazy from streamvol.data.bars import Bars
lazy from streamvol.data.periods import period_between
lazy from streamvol.files.locations import find_inputs, shown
lazy from streamvol.files.results.output import atomic_file

SUMMARY = "Show one series' risk, how it has held, and the paper's analyses, as one HTML file."
EXAMPLE = "streamvol report prices.csv --out report.html"

_BUILDING_FLAGS = ("resample", "regular_hours", "day_ends")
_SIMULATION_FLAGS = ("window", "iterations", "seed", "horizons")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help="files, folders or globs that hold the series")
    add("--out", required=True, metavar="FILE", help="the HTML file to write")
    add("--json", metavar="FILE", help="also save the numbers behind every plot and table")
    add("--simulated", action="store_true", help="repeat the paper's simulations, with no input")
    add("--start", metavar="TIME", help="the first date or time to show; earlier bars only warm")
    add("--end", metavar="TIME", help="the last one; a date takes in its whole day, in UTC")
    add_estimation_arguments(
        parser,
        "params",
        *_SIMULATION_FLAGS,
        "levels",
        "fresh_draws",
        "calendar",
        "tick",
        *_BUILDING_FLAGS,
    )
    add_reading_arguments(parser)


def run(args: Namespace) -> None:
    _check_usage(args)
    require("matplotlib", "report", "a report")
    inputs = find_inputs(args.inputs) if args.inputs else []
    with ExitStack() as stack:
        # Opened first, so that a bad destination is refused before the work and not after.
        page = stack.enter_context(atomic_file(args.out, inputs))
        numbers = None if args.json is None else stack.enter_context(atomic_file(args.json, inputs))
        report = _simulated(args) if args.simulated else _of_series(args)
        with progress("drawing", len(report.plots())) as advance:
            page.write(to_html(report, advance))
        if numbers:
            numbers.write(to_json(report))
    for part, reason in report.left_out.items():
        say(f"left out: {part}: {reason}")
    say("wrote " + " and ".join(shown(path) for path in (args.out, args.json) if path))


def _check_usage(args: Namespace) -> None:
    if args.json and Path(args.json).resolve() == Path(args.out).resolve():
        raise InputError("--json and --out name the same file")
    if not args.simulated:
        if not args.inputs:
            raise InputError("name a price file, or give --simulated")
        return
    if args.inputs:
        raise InputError("--simulated makes its own prices, so it takes no INPUT")
    given = [*given_options(args), *(name for name in ("start", "end") if getattr(args, name))]
    reading = read_options_from(args)
    given += [name for name in reading.__struct_fields__ if getattr(reading, name)]
    for name in given:
        if name not in _SIMULATION_FLAGS and (name, args.params) != ("params", "paper"):
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} does not go with --simulated, which follows the paper")


def _simulated(args: Namespace) -> Report:
    return simulated_report(options_from(args))


def _of_series(args: Namespace) -> Report:
    options, period = options_from(args), period_between(args.start, args.end, "--")
    bars = _only_series(read_bars(args, options), bool(options.resample))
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
