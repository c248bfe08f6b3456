"""What opens a report on a series: its volatility and risk now, and whether that risk has held."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.backtest import USUAL
from streamvol.analysis.coverage_tests import BreachCount
from streamvol.analysis.report import layers, verdict
from streamvol.analysis.report.document import (
    Headline,
    Plot,
    Row,
    Section,
    Table,
    cell,
)
from streamvol.analysis.report.subject import Subject
from streamvol.analysis.report.units import PERCENT, POINTS, Units
from streamvol.analysis.statistics import ROUNDING
from streamvol.common.text import counted
from streamvol.data.message import LevelRisk, Result
from streamvol.data.near_zero import near_zero_warning, symbols_near_zero
from streamvol.data.results import BREACH, CHECKED, flag_names
from streamvol.data.verdicts import ABSOLUTE_ADVICE
from streamvol.model.models import Floats

_CHARTED = 500


def last_bar(subject: Subject) -> str:
    """Say which bar the figures on the first screen stand at."""
    latest = subject.sample.results[-1:].messages()[0]
    text = f"The last bar is that of {subject.when(-1)}, and closed at {latest.close:z,.7g}."
    if subject.units is POINTS:
        text += " Changes are absolute, so sizes are in points: the units of that close."
    return text


def warnings(subject: Subject, closes: Floats) -> Iterator[str]:
    """Give reasons to doubt the headlines. `closes` include those that the engine refused."""
    if subject.units is PERCENT and (refused := int(np.count_nonzero(closes <= 0))):
        yield f"Left out {counted(refused, 'close')} of zero or less; {ABSOLUTE_ADVICE}."
    elif near_zero := symbols_near_zero(subject.sample.results):
        yield f"{near_zero_warning(near_zero)}."
    if flags := flag_names(int(subject.sample.results.rows["flags"][-1])):
        yield f"The last bar is flagged {' and '.join(flags)}, so read these figures with care."


def volatility_now(subject: Subject) -> Section:
    results, (last, bars, x_label) = subject.sample.results, subject.recent(_CHARTED)
    latest, units = results[-1:].messages()[0], subject.units
    annual = results.column("filter_sigma_annual")
    low, high = (
        annual * results.column(f"filter_sigma_{end}") / results.column("filter_sigma")
        for end in ("lo", "hi")
    )
    risk, shortfall = (
        results.column(f"filter_{name}_h1")[-1] for name in ("value_at_risk", "expected_shortfall")
    )
    band = f"90% band: {units.size(low[-1]).text} to {units.size(high[-1]).text}"
    headlines = [
        Headline("volatility", "Volatility a year", units.size(annual[-1]), band),
        Headline(
            "value_at_risk", "Value at risk", units.loss(risk), "Of a long position, next bar, 99%"
        ),
        Headline(
            "expected_shortfall",
            "Expected shortfall",
            units.loss(shortfall),
            "The mean loss past it",
        ),
    ]
    calmer = np.mean(annual[annual > 0] < annual[-1] * (1 - ROUNDING))
    text = (
        f"Volatility was lower than now on {int(100 * calmer)}% of the bars since "
        f"{subject.when(0)}."
    )
    middle, low, high = (units.factor * values[last] for values in (annual, low, high))
    caption = f"The last {len(bars):,} bars. Each point uses only the bars up to it."
    if subject.intraday:
        caption += " The time-of-day pattern is left in, so a bar that spans a night stands out."
    chart = Plot(
        "annual_volatility",
        caption,
        x_label,
        f"Volatility, {units.name} a year",
        [layers.banded("Filter, with its 90% band", bars, middle, low, high, layers.FILTER)],
        wide=True,
    )
    return Section([text], [chart], [_risk_ahead(latest, units)], headlines=headlines)


def _risk_ahead(latest: Result, units: Units) -> Table:
    rows: list[Row] = []
    for ahead in latest.filter.forecasts:
        bars = cell(ahead.h, ",.0f")
        volatility = units.size(ahead.variance and ahead.variance**0.5)
        usual = LevelRisk(*USUAL, ahead.value_at_risk, ahead.expected_shortfall)
        others = (risk for risk in ahead.risk if (risk.level, risk.side) != USUAL)
        for risk in (usual, *others):
            losses = (
                units.loss(risk.value_at_risk, risk.side),
                units.loss(risk.expected_shortfall, risk.side),
            )
            rows.append((bars, volatility, f"{100 * risk.level:g}% {risk.side}", *losses))
    caption = (
        "The risk ahead, over the whole of the coming bars. The 99% value at risk is the loss that "
        "should be passed one time in a hundred, and the expected shortfall is the mean loss when "
        "it is. "
    )
    caption += (
        "Both are in points: the series' own units. A long position gains when the series rises, "
        "so the holder of a bond is short its yield. --levels 0.99 adds the short side."
        if units is POINTS
        else "Both are shares of the position's value. Only a short one can lose over 100%."
    )
    heads = ("Bars ahead", "Volatility", "Level", "Value at risk", "Expected shortfall")
    return Table("risk_ahead", caption, heads, rows)


def track_record(subject: Subject) -> Section:
    """Count what the daemon counts. No bar is excused with hindsight, as a stray price is."""
    rows = subject.sample.results.rows
    tests = np.flatnonzero(rows["flags"] & CHECKED)
    recent = BreachCount(int(rows["tests"][-1]), int(rows["breaches"][-1]))
    whole = BreachCount(len(tests), int(np.count_nonzero(rows["flags"] & BREACH)))
    verdict.need_tests(recent, whole)
    charted = tests[-verdict.CHARTED :]
    caption = f"The last {len(charted)} returns that were checked."
    return verdict.verdict_section(
        recent,
        whole,
        breach_plot(subject, charted, "breaches", caption),
        "Returns over missing bars, and at a halted price, are not checked.",
    )


def breach_plot(subject: Subject, places: NDArray[np.intp], name: str, caption: str) -> Plot:
    """Plot these bars' returns, each beside the value at risk published one bar before it."""
    sample, (_, axis, x_label) = subject.sample, subject.recent(len(subject.times))
    rows, units = sample.results.rows[places], subject.units
    returns = np.where(rows["flags"] & CHECKED, units.factor * rows["change"], np.nan)
    risk = -units.factor * sample.published_before("filter_value_at_risk_h1")[places]
    label, breach = "Change" if units is POINTS else "Return", rows["flags"] & BREACH != 0
    curves = layers.against_risk(label, axis[places], returns, risk, breach)
    y_label = f"{units.change.capitalize()}, {units.name}"
    return Plot(name, caption, x_label, y_label, curves, wide=True, of_log_returns=units is PERCENT)
