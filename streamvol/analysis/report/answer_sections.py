"""What opens a report on a series: its volatility and risk now, and whether that risk has held."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.coverage_tests import kupiec_p
from streamvol.analysis.report import layers
from streamvol.analysis.report.document import (
    Cell,
    Headline,
    Plot,
    Row,
    Section,
    Table,
    cell,
    need,
)
from streamvol.analysis.report.subject import Subject
from streamvol.analysis.rivals import TAIL
from streamvol.analysis.statistics import ROUNDING
from streamvol.data.message import LevelRisk, Result, Side, share_lost
from streamvol.data.results import BREACH, CHECKED
from streamvol.data.zones import BASEL_TESTS, zone_of

_CHARTED = 500
_LEAST_CHECKED = 100  # One breach is then expected.
_SIGNIFICANCE = 0.05
_LEAST_P_VALUE = 0.001  # That is shown.


class _Record(NamedTuple):
    forecasts: int
    breaches: int

    @property
    def expected(self) -> float:
        return TAIL * self.forecasts

    def p_value(self) -> float:
        return kupiec_p(self.forecasts, self.breaches, TAIL)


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
        f"The last bar is that of {subject.when(-1)}, and closed at {latest.close:,.7g}. "
        f"Volatility was lower than now on {int(100 * calmer)}% of the "
        f"bars since {subject.when(0)}."
    )
    if latest.flags:
        text += f" The last bar is flagged {' and '.join(latest.flags)}, so read these with care."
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
        usual = LevelRisk(0.99, "long", ahead.value_at_risk, ahead.expected_shortfall)
        for risk in (usual, *ahead.risk):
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
    """It counts what the daemon counts. No bar is excused with hindsight, as a stray price is."""
    results = subject.sample.results.rows
    flags = results["flags"]
    checked = np.flatnonzero(flags & CHECKED)
    need(_LEAST_CHECKED, len(checked), "forecasts to check")
    recent = _Record(int(results["tests"][-1]), int(results["breaches"][-1]))
    whole = _Record(len(checked), int(np.count_nonzero(flags & BREACH)))
    zone = zone_of(*recent)
    verdict = (
        "Passed"
        if whole.p_value() >= _SIGNIFICANCE
        else f"Too {'many' if whole.breaches > whole.expected else 'few'} breaches"
    )
    headlines = [
        Headline(
            "basel_zone",
            "Basel traffic light",
            Cell(recent.breaches, zone.title()),
            f"Breached on {recent.breaches} of the last {recent.forecasts} bars",
            zone,
        ),
        Headline(
            "coverage_test",
            "Coverage test",
            Cell(whole.p_value(), verdict),
            f"Breached on {whole.breaches / whole.forecasts:.2%} of all {whole.forecasts:,} bars",
        ),
    ]
    text = (
        "A breach is a loss past the 99% value at risk that was published one bar before. It "
        f"should come on 1% of the bars. Over {BASEL_TESTS} bars, the Basel traffic light is green "
        "up to 4 breaches, yellow from 5 and red from 10."
    )
    if recent.forecasts < BASEL_TESTS:
        text += f" Here there are only {recent.forecasts}, so the limits are set for that number."
    spans = {f"Last {BASEL_TESTS}": recent} if recent != whole else {}
    rows = [_record(span, record) for span, record in (spans | {"All": whole}).items()]
    caption = (
        "The p-value is that of Kupiec's test: below 0.05, the count is unlikely to be chance. "
        "It is rough when only a few breaches are expected, and on a long series it detects even "
        "a small miss. Returns over missing bars, and at a halted price, are not checked."
    )
    table = Table("backtest", caption, ("Bars", "Breaches", "Expected", "Share", "p-value"), rows)
    chart = _breach_chart(subject, checked[-BASEL_TESTS:])
    return Section([text], [chart], [table], headlines=headlines)


def _record(span: str, record: _Record) -> Row:
    p_value, share = record.p_value(), record.breaches / record.forecasts
    shown = f"{p_value:.3f}" if p_value >= _LEAST_P_VALUE else f"< {_LEAST_P_VALUE}"
    counts = cell(record.breaches, ",.0f"), cell(record.expected, ",.1f")
    return span, *counts, cell(share, ".2%"), Cell(p_value, shown)


def _breach_chart(subject: Subject, places: NDArray[np.intp]) -> Plot:
    results, (_, axis, x_label) = subject.sample.results, subject.recent(len(subject.times))
    bars, returns = axis[places], 100 * results.rows["change"][places]
    risk = -100 * results.column("filter_value_at_risk_h1")[places - 1]
    breach = results.rows["flags"][places] & BREACH != 0
    caption = f"The last {len(places)} returns that were checked."
    return Plot(
        "breaches",
        caption,
        x_label,
        "Log return, %",
        layers.against_risk(bars, returns, risk, breach),
        wide=True,
        of_log_returns=True,
    )


def _loss(loss: float | None, side: Side = "long") -> Cell:
    """Show a share of the position, and keep the log return as the value."""
    shown = _percent(share_lost(loss, side))
    return Cell(np.nan if loss is None else float(loss), shown.text, share=shown.value)


def _percent(fraction: float | None) -> Cell:
    """Two decimals would show a minute's risk in a currency as 0.01%."""
    value = np.nan if fraction is None else fraction
    return cell(value, ".1%" if abs(value) >= 0.1 else ".2%" if abs(value) >= 0.001 else ".4%")
