"""What opens a report on a series: its volatility and risk now, and whether that risk has held."""

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.backtest import USUAL
from streamvol.analysis.coverage_tests import BreachCount
from streamvol.analysis.report import layers, verdict
from streamvol.analysis.report.document import (
    Cell,
    Headline,
    Plot,
    Row,
    Section,
    Table,
    cell,
)
from streamvol.analysis.report.subject import Subject
from streamvol.analysis.statistics import ROUNDING
from streamvol.data.message import LevelRisk, Result, Side, share_lost
from streamvol.data.results import BREACH, CHECKED

_CHARTED = 500


def last_bar(subject: Subject) -> str:
    """Say which bar the figures on the first screen stand at."""
    latest = subject.sample.results[-1:].messages()[0]
    text = f"The last bar is that of {subject.when(-1)}, and closed at {latest.close:,.7g}."
    if latest.flags:
        text += f" It is flagged {' and '.join(latest.flags)}, so read these figures with care."
    return text


def volatility_now(subject: Subject) -> Section:
    results, (last, bars, x_label) = subject.sample.results, subject.recent(_CHARTED)
    latest = results[-1:].messages()[0]
    annual = results.column("filter_sigma_annual")
    low, high = (
        annual * results.column(f"filter_sigma_{end}") / results.column("filter_sigma")
        for end in ("lo", "hi")
    )
    risk, shortfall = (
        results.column(f"filter_{name}_h1")[-1] for name in ("value_at_risk", "expected_shortfall")
    )
    band = f"90% band: {_percent(low[-1]).text} to {_percent(high[-1]).text}"
    headlines = [
        Headline("volatility", "Volatility a year", _percent(annual[-1]), band),
        Headline(
            "value_at_risk", "Value at risk", _loss(risk), "Of a long position, next bar, 99%"
        ),
        Headline(
            "expected_shortfall", "Expected shortfall", _loss(shortfall), "The mean loss past it"
        ),
    ]
    calmer = np.mean(annual[annual > 0] < annual[-1] * (1 - ROUNDING))
    text = (
        f"Volatility was lower than now on {int(100 * calmer)}% of the bars since "
        f"{subject.when(0)}."
    )
    middle, low, high = (100 * values[last] for values in (annual, low, high))
    caption = f"The last {len(bars):,} bars. Each point uses only the bars up to it."
    if subject.intraday:
        caption += " The time-of-day pattern is left in, so a bar that spans a night stands out."
    chart = Plot(
        "annual_volatility",
        caption,
        x_label,
        "Volatility, % a year",
        [layers.banded("Filter, with its 90% band", bars, middle, low, high, layers.FILTER)],
        wide=True,
    )
    return Section([text], [chart], [_risk_ahead(latest)], headlines=headlines)


def _risk_ahead(latest: Result) -> Table:
    rows: list[Row] = []
    for ahead in latest.filter.forecasts:
        bars = cell(ahead.h, ",.0f")
        volatility = _percent(ahead.variance and ahead.variance**0.5)
        usual = LevelRisk(*USUAL, ahead.value_at_risk, ahead.expected_shortfall)
        others = (risk for risk in ahead.risk if (risk.level, risk.side) != USUAL)
        for risk in (usual, *others):
            losses = _loss(risk.value_at_risk, risk.side), _loss(risk.expected_shortfall, risk.side)
            rows.append((bars, volatility, f"{100 * risk.level:g}% {risk.side}", *losses))
    caption = (
        "The risk ahead, over the whole of the coming bars. The 99% value at risk is the loss that "
        "should be passed one time in a hundred, and the expected shortfall is the mean loss when "
        "it is. Both are shares of the position's value. Only a short one can lose over 100%."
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
    rows = sample.results.rows[places]
    returns = np.where(rows["flags"] & CHECKED, 100 * rows["change"], np.nan)
    risk = -100 * sample.published_before("filter_value_at_risk_h1")[places]
    curves = layers.against_risk(axis[places], returns, risk, rows["flags"] & BREACH != 0)
    return Plot(name, caption, x_label, "Log return, %", curves, wide=True, of_log_returns=True)


def _loss(loss: float | None, side: Side = "long") -> Cell:
    """Show a share of the position, and keep the log return as the value."""
    shown = _percent(share_lost(loss, side))
    return Cell(np.nan if loss is None else float(loss), shown.text, share=shown.value)


def _percent(fraction: float | None) -> Cell:
    """Two decimals would show a minute's risk in a currency as 0.01%."""
    value = np.nan if fraction is None else fraction
    return cell(value, ".1%" if abs(value) >= 0.1 else ".2%" if abs(value) >= 0.001 else ".4%")
