"""Evidence on the filter: its path and band, its coverage, and its losses beside rivals."""

from dataclasses import replace
from itertools import product

import numpy as np

from streamvol.analysis import rivals, scores
from streamvol.analysis.backtest import USUAL
from streamvol.analysis.report import layers
from streamvol.analysis.report.answer_sections import breach_plot
from streamvol.analysis.report.document import (
    Cell,
    Finding,
    LeftOutError,
    Plot,
    Row,
    Section,
    Table,
    cell,
    need,
)
from streamvol.analysis.report.subject import Subject
from streamvol.analysis.report.units import POINTS
from streamvol.analysis.sample import sample_of
from streamvol.analysis.statistics import error_of_mean
from streamvol.data.bars import Bars
from streamvol.data.layout import SIDES
from streamvol.data.results import Results
from streamvol.model.models import EXPOU, Floats
from streamvol.model.simulation import sample_path

_RECENT = 500
_LEAST_CHECKED = 200
_LEAST_WINDOWS = 20  # That do not overlap, for a horizon to be judged.
_LONGEST_TWIN = 30_000
_RIVAL_COLOURS = (layers.ORANGE, layers.BLUE, layers.PINK)


def filter_path(subject: Subject) -> Section:
    sample, (last, bars, x_label) = subject.sample, subject.recent(_RECENT)
    low, sigma, high = (
        subject.volatility(subject.log_volatility(f"filter_sigma{end}"))[last]
        for end in ("_lo", "", "_hi")
    )
    band = layers.banded("Filter, with its 90% band", bars, sigma, low, high, layers.FILTER)
    pattern = " The time-of-day pattern is left in." if subject.intraday else ""
    return Section(
        ["The filter is not in the paper. It is the estimate to use for risk."],
        [
            Plot(
                "filter_band",
                f"The last {len(bars):,} bars.",
                x_label,
                f"Volatility, {subject.units.name} a bar",
                [band],
                wide=True,
            ),
            breach_plot(
                subject,
                np.arange(len(sample))[last],
                "value_at_risk",
                "Each return against the value at risk published one bar before it." + pattern,
            ),
        ],
    )


def band_coverage(results: Results, true_sigma: Floats) -> Cell:
    """The share of bars whose true volatility lies in the filter's band."""
    low, high = results.column("filter_sigma_lo"), results.column("filter_sigma_hi")
    held = ((low <= true_sigma) & (true_sigma <= high))[np.isfinite(low)].astype(float)
    return cell(held.mean(), ".1%", error_of_mean(held, 10))


def series_coverage(subject: Subject) -> Section:
    section = risk_coverage(subject)
    try:
        covered = _twin_coverage(subject)
    except LeftOutError as reason:
        section.left_out["Coverage of the 90% band"] = str(reason)
        return section
    section.text.append(
        "True volatility is never seen, so the 90% band cannot be checked on real prices. On a "
        "simulated twin of this series, with its times and its fitted parameters, the band held "
        f"the truth on {covered.text} of the bars."
    )
    section.findings.append(Finding("band_coverage", "90% band, on a simulated twin", covered))
    return section


def _twin_coverage(subject: Subject) -> Cell:
    fit, _ = subject.calibration
    times = subject.sample.results.rows["time"][-_LONGEST_TWIN:]
    scales = np.nan_to_num(subject.sample.scales[-_LONGEST_TWIN:], nan=1.0)
    path = sample_path(EXPOU, fit.params()._replace(drift=0.0), len(times), subject.options.seed)
    scaled = path._replace(returns=path.returns * scales)
    closes = scaled.returns.cumsum() if subject.units is POINTS else scaled.closes()
    bars = Bars.from_columns([subject.sample.key], time=times, close=closes)
    own = subject.options.of(subject.sample.key.symbol)
    options = replace(own, iterations=1, fresh_draws=False, tick=None, series=())
    results = sample_of(bars, options).results
    return band_coverage(results, (path.sigma * scales)[np.isin(times, results.rows["time"])])


def risk_coverage(subject: Subject) -> Section:
    need(_LEAST_CHECKED, subject.count, "forecasts to check")
    section = Section(
        [
            "A 99% value at risk for the next h bars should be breached 1% of the time. A share "
            "outside the usual range is unlikely to be chance. The last two columns should be "
            "near 1.",
            "At h = 1 the tests and breaches are those of the daemon and the backtest command. A "
            "longer forecast is tested where each bar of its span was a test, against the sum of "
            "their returns. No stray price is excused.",
        ]
    )
    rows, by_level, repeats = [], [], []
    for h in subject.options.horizons:
        found = scores.coverage(subject.sample, h)
        if found is None or found.forecasts < _LEAST_WINDOWS * h:
            section.left_out[f"Coverage at {h:,} bars"] = _too_few_windows(h)
            continue
        breached = cell(found.breached, ".2%")
        rows.append((cell(h, ",.0f"), *_tail_cells(found), cell(found.variance)))
        for level, side in product(subject.options.levels, SIDES):
            if other := scores.coverage(subject.sample, h, level, side):
                by_level.append((cell(h, ",.0f"), f"{100 * level:g}%", side, *_tail_cells(other)))
                if (level, side) == USUAL:
                    repeats.append(by_level[-1])
        if h == 1:
            section.findings.append(
                Finding("breaches", "One-bar value at risk, breached", breached)
            )
    caption = (
        "Shortfall is the mean loss in a breach over the expected shortfall. Variance is the mean "
        "squared return over its forecast; returns that trend lift it at long horizons. That "
        "column alone uses hindsight: it leaves out each span with a stray or stale price."
    )
    heads: tuple[str, ...] = ("h", "Breached", "Usual range", "Shortfall", "Variance")
    section.tables.append(Table("coverage", caption, heads, rows))
    if by_level:
        caption = "The same for other levels and sides. A short position loses when prices rise."
        heads = ("h", "Level", "Side", "Breached", "Usual range", "Shortfall")
        section.tables.append(Table("levels", caption, heads, by_level, repeats=repeats))
    return section


def _tail_cells(found: scores.Coverage) -> Row:
    usual = f"{100 * found.usual[0]:.2f}–{found.usual[1]:.2%}"
    return cell(found.breached, ".2%"), usual, cell(found.shortfall)


def _too_few_windows(horizon: int) -> str:
    return f"it needs {_LEAST_WINDOWS * horizon:,} forecasts with no gap or halt in their span"


def losses(subject: Subject) -> Section:
    need(scores.RUN_IN + _LEAST_CHECKED, subject.count, "returns, most of them to fit the rivals")
    scored = min(subject.count - scores.RUN_IN, scores.MOST_SCORED)
    horizons = [h for h in subject.options.horizons if scored >= _LEAST_WINDOWS * h]
    others = scores.contest(subject.sample, horizons)
    ours = others.pop("Filter")
    section = Section([_rules(subject, scored)], [_lead_plot(subject, ours, others)])
    if not rivals.has_garch():
        section.left_out["GARCH"] = "it needs the arch package, which the 'garch' extra installs"
    for h in sorted(set(subject.options.horizons) - set(horizons)):
        section.left_out[f"Losses at {h:,} bars"] = _too_few_windows(h)

    by_horizon = {
        h: [_ratio(ours.variance[h], rival.variance[h]) for rival in others.values()]
        for h in horizons
    }
    rows: list[Row] = [(f"Variance, h = {h:,}", *ratios) for h, ratios in by_horizon.items()]
    rows.append(("Value at risk", *(_ratio(ours.tail, rival.tail) for rival in others.values())))
    caption = (
        "The filter's loss over each rival's, with its standard error: below 1, the filter wins. "
        "Variance is scored by QLIKE against squared returns, whose noise draws every ratio "
        "toward 1, and one-bar value at risk by the quantile loss. These bars leave out stray "
        "prices, with hindsight, so their breaches can differ from the backtest's: "
        + ", ".join(
            f"{name} {np.nanmean(one.breaches):.2%}"
            for name, one in ({"filter": ours} | others).items()
        )
        + "."
    )
    section.tables.append(Table("losses", caption, ("Loss", *others), rows))
    section.findings = [
        Finding(f"loss_over_{name.lower()}", f"Variance loss over {name}'s", ratio)
        for name, ratio in zip(others, by_horizon[1], strict=True)
    ]
    return section


def _ratio(ours: Floats, theirs: Floats) -> Cell:
    ratio, error = scores.loss_ratio(ours, theirs)
    return cell(ratio, ".3f", error)


def _rules(subject: Subject, scored: int) -> str:
    text = (
        f"The last {scored:,} bars are scored, and no forecast sees a later return. "
        f"EWMA has the decay {rivals.EWMA_DECAY} and Gaussian tails."
    )
    if rivals.has_garch():
        text += (
            " GARCH(1,1) and GJR, its form with leverage, have Student t shocks and are refitted "
            f"every {rivals.REFIT_EVERY} bars on up to {rivals.FIT_ON:,} before."
        )
    if subject.intraday:
        text += " The rivals are given the filter's time-of-day pattern."
    if subject.sample.strays:
        text += " The rivals are spared the stray prices, which the filter had to meet."
    return text


def _lead_plot(subject: Subject, ours: scores.Losses, others: dict[str, scores.Losses]) -> Plot:
    curves = []
    for (name, rival), colour in zip(others.items(), _RIVAL_COLOURS, strict=False):
        gains = rival.variance[1] - ours.variance[1]
        lead = np.where(np.isfinite(gains), np.nancumsum(gains), np.nan)
        curves.append(layers.path(f"Over {name}", subject.times, lead, colour, "line"))
    caption = (
        "Each rival's one-bar variance loss less the filter's, summed over time. "
        "The filter is doing better where a line rises."
    )
    return Plot("lead", caption, "", "The filter's lead, QLIKE", curves, wide=True)
