"""A book's risk now, who contributes to it, and whether it has held."""

import numpy as np

from streamvol.analysis.backtest import score_tests
from streamvol.analysis.backtest_table import shown_p_value
from streamvol.analysis.coverage_tests import BreachCount
from streamvol.analysis.report import layers, verdict
from streamvol.analysis.report.book_subject import BookSubject, Member
from streamvol.analysis.report.document import (
    Cell,
    Headline,
    Layer,
    LeftOutError,
    Plot,
    Row,
    Section,
    Table,
    cell,
)
from streamvol.common.text import counted
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookLevel

_CHARTED = 500
_MOST_CONTRIBUTORS, _MOST_HEDGES = 10, 5
_MOST_LISTED = 20  # A book of this size is listed whole.
_RISK = "Value at risk, money"


def risk_now(book: BookSubject) -> Section:
    if not book.members:
        raise LeftOutError("the book holds nothing")
    now = book.latest.next_bar
    risk, summed = now.value_at_risk, now.undiversified_value_at_risk
    if risk is None or summed is None:
        raise LeftOutError("the book is warming")
    part = 1 - risk / summed if summed else 0.0
    saved = f"{part:z.0%} of {book.money(summed).text}, the positions' own risks summed"
    headlines = [
        Headline("value_at_risk", "Value at risk", book.money(risk), "Next bar, 99%"),
        Headline(
            "expected_shortfall",
            "Expected shortfall",
            book.money(now.expected_shortfall),
            "The mean loss past it",
        ),
        Headline(
            "diversification",
            "Diversification saves",
            book.money(summed - risk),
            saved,
        ),
    ]
    last, bars, x_label = book.recent(_CHARTED)
    curves = [
        Layer("The positions' own, summed", bars, book.undiversified[last], layers.GREY),
        Layer("The book's", bars, book.risk[last], layers.FILTER),
    ]
    caption = (
        f"The 99% value at risk for the next bar, over the last {len(bars):,} bars. The gap "
        "between the lines is what diversification saves. Each point uses only the bars up to it."
    )
    chart = Plot("book_risk", caption, x_label, _RISK, curves, wide=True, starts_at_zero=True)
    return Section([], [chart], [_risk_ahead(book)], headlines=headlines)


def _risk_ahead(book: BookSubject) -> Table:
    rows: list[Row] = []
    for ahead in book.latest.forecasts:
        bars, volatility = cell(ahead.h, ",.0f"), book.money(ahead.variance and ahead.variance**0.5)
        usual = BookLevel(0.99, ahead.value_at_risk, ahead.expected_shortfall)
        for risk in (usual, *(other for other in ahead.risk if other.level != usual.level)):
            losses = map(book.money, (risk.value_at_risk, risk.expected_shortfall))
            rows.append((bars, volatility, f"{100 * risk.level:g}%", *losses))
    caption = (
        "The risk ahead in money, over the whole of the coming bars, if the positions are kept. "
        "The 99% value at risk is the loss that should be passed one time in a hundred, and the "
        "expected shortfall is the mean loss when it is."
    )
    heads = ("Bars ahead", "Volatility", "Level", "Value at risk", "Expected shortfall")
    return Table("risk_ahead", caption, heads, rows)


def contributors(book: BookSubject) -> Section:
    if not book.members:
        raise LeftOutError("the book holds nothing")
    first = book.latest.forecasts[0]  # The shares are of this one.

    def row(label: str, exposure: Cell, share: float | None) -> Row:
        if share is None or first.value_at_risk is None:
            return label, exposure, cell(np.nan), cell(np.nan)
        return label, exposure, cell(share, ".1%"), book.money(share * first.value_at_risk)

    def own_row(member: Member) -> Row:
        symbol, exposure = member.position.symbol, book.money(member.position.exposure)
        if member.is_absolute:
            exposure = Cell(exposure.value, f"{exposure.text} a point")
        return row(symbol, exposure, member.position.share)

    largest, rest, hedges = _ranked(book.members)
    rows = list(map(own_row, largest))
    if rest:
        shares = [each.position.share for each in rest if each.position.share is not None]
        exposure = book.money(sum(each.position.exposure or 0.0 for each in rest))
        rows.append(row(counted(len(rest), "other"), exposure, sum(shares) if shares else None))
    rows += map(own_row, hedges)
    caption = (
        "Each position's share of the 99% value at risk. The shares sum to 100%, unless there is "
        "no risk. A negative one is a hedge: a little more of it would lower the book's risk."
    )
    contribution = "Contribution" if first.h == 1 else f"Contribution, {first.h:,} bars"
    heads = ("Symbol", "Exposure", "Share", contribution)
    return Section([], tables=[Table("contributors", caption, heads, rows, has_bars=True)])


def _ranked(members: list[Member]) -> tuple[list[Member], list[Member], list[Member]]:
    """Order them by share, and part the largest contributors and hedges from those between."""
    ranked = sorted(members, key=lambda each: -(each.position.share or 0.0))
    if len(ranked) <= _MOST_LISTED:
        return ranked, [], []
    hedges = sum((each.position.share or 0.0) < 0 for each in ranked[-_MOST_HEDGES:])
    first_hedge = len(ranked) - hedges
    return ranked[:_MOST_CONTRIBUTORS], ranked[_MOST_CONTRIBUTORS:first_hedge], ranked[first_hedge:]


def track_record(book: BookSubject) -> Section:
    tests = np.flatnonzero(np.isfinite(book.breaches))
    breach = book.breaches[tests] == 1
    recent = BreachCount(book.latest.backtest.tests, book.latest.backtest.breaches)
    whole = BreachCount(len(tests), int(breach.sum()))
    verdict.need_tests(recent, whole)

    charted, (_, axis, x_label) = tests[-verdict.CHARTED :], book.recent(len(book.times))
    curves = layers.against_risk(
        "Profit or loss",
        axis[charted],
        book.pnl[charted],
        -book.risk_before[charted],
        book.breaches[charted] == 1,
    )
    caption = f"The last {len(charted)} bars that were checked."
    section = verdict.verdict_section(
        recent,
        whole,
        Plot("breaches", caption, x_label, "Profit or loss, money", curves, wide=True),
        "A bar is not checked if much of the book was warming or missing in it.",
    )
    if whole.breaches:
        section.tables.append(_breaches(book, tests, breach))
    return section


def _breaches(book: BookSubject, tests: np.ndarray, breach: np.ndarray) -> Table:
    key = SeriesKey("", book.latest.interval)
    score = score_tests(key, breach, -book.pnl[tests], book.shortfall_before[tests])
    places = tests[breach]
    worst = places[np.argmin(book.pnl[places] / book.risk_before[places])]
    loss, risk = book.money(-book.pnl[worst]), book.money(book.risk_before[worst])
    in_runs = np.nan if score.christoffersen_p is None else score.christoffersen_p
    rows: list[Row] = [
        ("Mean loss over expected shortfall", cell(score.shortfall_ratio or np.nan)),
        ("p-value of independence", Cell(in_runs, shown_p_value(score.christoffersen_p))),
        ("The latest", book.when(places[-1])),
        (f"The worst, on {book.when(worst)}", Cell(loss.value, f"{loss.text} against {risk.text}")),
    ]
    caption = (
        "The first figure should be near 1. The p-value is that of Christoffersen's test, and is "
        "small if breaches come in runs. The worst is the largest loss for its value at risk."
    )
    return Table("breaches", caption, ("Of all the breaches", "Figure"), rows)


def history(book: BookSubject) -> Section:
    if len(book.times) <= _CHARTED or not np.isfinite(book.risk).any():
        return Section([])
    curve = layers.path("The book's", book.times, book.risk, layers.FILTER)
    caption = "The 99% value at risk for the next bar, with the positions of each time."
    curves = [curve._replace(in_legend=False)]
    chart = Plot("book_history", caption, "", _RISK, curves, wide=True, starts_at_zero=True)
    return Section([], [chart])
