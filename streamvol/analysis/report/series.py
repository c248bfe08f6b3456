"""The report on a user's own series."""

from dataclasses import replace
from functools import partial

from streamvol.analysis.report import (
    answer_sections,
    filter_sections,
    level_sections,
    prediction_sections,
    verdict,
)
from streamvol.analysis.report.document import Report
from streamvol.analysis.report.subject import Subject
from streamvol.analysis.sample import sample_of
from streamvol.common.errors import InputError
from streamvol.common.progress import progress
from streamvol.common.text import counted
from streamvol.data.bars import EARLIEST_TIME, Bars
from streamvol.engine.options.options import Options

MOST_BARS = 1_000_000

_LEAST_MOVES = 10
_SECTIONS = {
    "Volatility and risk now": answer_sections.volatility_now,
    verdict.TITLE: answer_sections.track_record,
    "Price and volatility": level_sections.history,
    "Parameters": level_sections.parameters,
    "The distribution of Ŷ": level_sections.distribution,
    "Clustering": level_sections.clustering,
    "Autocorrelation": level_sections.memory,
    "Volume": prediction_sections.volume,
    "Predictive slopes": prediction_sections.slopes,
    "Forecast error": prediction_sections.forecast_error,
    "The filter": filter_sections.filter_path,
    "The filter's coverage": filter_sections.series_coverage,
    "The filter beside its rivals": filter_sections.losses,
}


def series_report(bars: Bars, options: Options, start: int = EARLIEST_TIME) -> Report:
    """Study one series from `start` on, having warmed on its earlier bars.

    A part that the series cannot support is left out, with the reason.
    """
    options = replace(options, horizons=tuple(sorted({1, *options.horizons})))
    shown = bars.rows[bars.rows["time"] >= start]
    if (too_many := len(shown) - MOST_BARS) > 0:
        start = int(shown["time"][too_many])
    with progress("estimating", len(bars)) as advance:
        sample = sample_of(bars, options, advance, start)
    symbol, interval = sample.key
    if sample.moves() < _LEAST_MOVES:
        raise InputError(
            f"{symbol} {interval}: too short for a report: it needs {_LEAST_MOVES} returns that "
            f"are not zero, after {options.window} bars to warm on, and has {sample.moves()}"
        )

    subject = Subject(sample, options)
    report = Report(f"{symbol}: volatility of {interval} bars", _about(subject), options.describe())
    report.lead = answer_sections.last_bar(subject)
    report.warnings += answer_sections.warnings(subject, shown["close"])
    if too_many > 0:
        report.left_out[f"The first {too_many:,} bars"] = f"a report takes the last {MOST_BARS:,}"
    for title, build in _SECTIONS.items():
        report.add(title, partial(build, subject))
    verdict.say_if_missing(report)
    return report


def _about(subject: Subject) -> list[str]:
    sample = subject.sample
    options = subject.options.of(sample.key.symbol)
    first, last = subject.when(0), subject.when(-1)
    if options.params.describe() == "paper":
        params = "the paper's parameters"
    elif subject.learns_m:
        params = "m learned from the bars, and the paper's α and k"
    else:
        params = "the parameters given"
    span = f"{len(sample):,} bars, from {first} to {last}."
    if sample.before:
        earlier = counted(int(sample.before.rows["seq"][0]), "earlier bar")
        span += f" The estimates have learned from {earlier} too, as a backfill's do."
    if sample.is_absolute:
        span += " A return r is here the change of the close, in points."
    return [
        f"{span} Ŷ is the paper's estimate of the "
        f"log-volatility Y = ln(σ / m): the best of {options.iterations:,} random candidates for "
        f"the last {options.window} returns, with {params}. The paper's values are for the daily "
        "Dow Jones from 1900 to 2006, so another series need not match them.",
        *(f"{note[0].upper()}{note[1:]}." for note in sample.notes()),
    ]
