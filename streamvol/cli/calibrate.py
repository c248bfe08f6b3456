"""`streamvol calibrate`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable

from streamvol.cli.estimation import add_estimation_arguments, options_from
from streamvol.cli.reading import add_reading_arguments, read_bars, read_options_from
from streamvol.common.errors import InputError
from streamvol.common.text import say
from streamvol.engine.options.declared import Affects, affecting
lazy from streamvol.analysis.calibration import Calibration, TooLittleError, calibrate
lazy from streamvol.analysis.sample import each_series
lazy from streamvol.common.progress import progress
lazy from streamvol.data.bars import Bars
lazy from streamvol.engine.options.options import Options
lazy from streamvol.files.locations import find_inputs, shown
lazy from streamvol.files.params import MAX_SERIES, write_params
lazy from streamvol.files.results.output import atomic_file

SUMMARY = "Fit each series' model parameters, with uncertainties, into a file for --params."
EXAMPLE = "streamvol calibrate prices.csv --out params.toml"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    parser.add_argument("--out", required=True, metavar="FILE", help="the TOML file to write")
    add_estimation_arguments(parser, "calendar", "tick", "changes", *affecting(Affects.BUILDING))
    add_reading_arguments(parser)


def run(args: Namespace) -> None:
    options = options_from(args)
    with atomic_file(args.out, find_inputs(args.inputs)) as file:
        bars = read_bars(args.inputs, read_options_from(args), options)
        fitted, skipped = _calibrate_each(bars, options)
        if not fitted:
            others = f" (nor could {len(skipped) - 1:,} more be fitted)" if skipped[1:] else ""
            raise InputError(skipped[0] + others if skipped else "the input holds no bars")
        write_params(file, (calibration.fits for calibration in fitted))

    for calibration in fitted:
        for line in _described(calibration):
            say(line)
    for reason in skipped:
        say(f"warning: {reason}; left out, so it will run as with --params auto")
    say(f"wrote {len(fitted):,} of {len(fitted) + len(skipped):,} series to {shown(args.out)}")


def _calibrate_each(bars: Bars, options: Options) -> tuple[list[Calibration], list[str]]:
    """One new listing must not cost a whole universe its parameters, so it is only skipped."""
    if len(bars.keys) > MAX_SERIES:
        raise InputError(
            f"the input holds {len(bars.keys):,} series; a file of parameters takes {MAX_SERIES:,}"
        )
    fitted, skipped = [], []
    with progress("series", len(bars.keys)) as advance:
        for series in each_series(bars):
            try:
                fitted.append(calibrate(series, options))
            except TooLittleError as error:
                skipped.append(f"{' '.join(series.keys[0])} {error}")
            advance(1)
    return fitted, skipped


def _described(calibration: Calibration) -> Iterable[str]:
    fits, notes = calibration
    name = f"{fits.symbol} {fits.interval}"
    if fit := fits.expou:
        yield (
            f"{name}: expou, per bar, with 95% ranges: "
            f"m {fit.m:.3g} ({fit.m_low:.2g} to {fit.m_high:.2g}), "
            f"alpha {fit.alpha:.3g} ({fit.alpha_low:.2g} to {fit.alpha_high:.2g}), "
            f"k {fit.k:.3g} ({fit.k_low:.2g} to {fit.k_high:.2g})"
        )
    yield from (f"warning: {name}: {note}" for note in notes)
