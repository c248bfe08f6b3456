"""The report on simulated prices, where the true volatility is known."""

from dataclasses import replace
from functools import partial

import numpy as np

from streamvol.analysis import experiments
from streamvol.analysis.report import filter_sections, layers, sensitivity_sections
from streamvol.analysis.report.document import Finding, Plot, Report, Row, Section, Table, cell
from streamvol.analysis.report.prediction_sections import error_curves
from streamvol.analysis.report.subject import Subject
from streamvol.analysis.sample import sample_of
from streamvol.analysis.statistics import bias_and_rmse, binned
from streamvol.common.progress import progress
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY
from streamvol.engine.options.options import PAPER_PARAMS, Options
from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import SamplePath, sample_path

PAPER_BARS = 200_000

_STRETCH = 1_000


def simulated_report(options: Options, bars: int = PAPER_BARS) -> Report:
    options = replace(options, params=PAPER_PARAMS, calendar="24/7")
    path = sample_path(EXPOU, PAPER, bars, options.seed)
    prices = Bars.from_columns(
        [SeriesKey("expOU", "1d")], time=DAY * np.arange(bars), close=path.closes()
    )
    with progress("estimating", bars) as advance:
        subject = Subject(sample_of(prices, options, advance), options)
    about = (
        f"{bars:,} daily bars of the expOU model with the paper's parameters: m = {PAPER.m}, "
        f"α = {PAPER.alpha} and k = {PAPER.k}, from the seed {options.seed}. The true "
        "log-volatility Y is known here. Ŷ is the paper's estimate of it: the best of "
        f"{options.iterations:,} random candidates for the last {options.window} returns."
    )
    report = Report("The paper's search on simulated prices", [about], options.describe())
    sections = {
        "Ŷ against the true Y": partial(_reconstruction, subject, path),
        "A sample path": partial(_sample_path, subject, path),
        "Forecast error": partial(error_curves, subject, PAPER, path.y),
        "The effect of s and I": partial(sensitivity_sections.effort, path, options),
        "Wrong parameters": partial(sensitivity_sections.wrong_parameters, path, options),
        "Wrong detrending": partial(sensitivity_sections.wrong_detrending, path, options),
        "The filter's coverage": partial(_coverage, subject, path),
    }
    with progress("experiments", len(sections)) as advance:
        for title, build in sections.items():
            report.add(title, build)
            advance(1)
    return report


def _reconstruction(subject: Subject, path: SamplePath) -> Section:
    sizes, m = subject.sizes, subject.m
    estimates = {
        "Deconvolution (one random draw)": subject.y_null,
        "Absolute return": subject.y_return,
        "Search Ŷ": subject.y_hat,
        "Search, 5-bar mean": subject.y_smooth,
        "10-bar root mean square": experiments.from_mean_square(sizes, m, 10),
        "EWMA 0.94": experiments.from_ewma(sizes, m),
        "Filter": subject.y_filter,
    }
    errors = {name: tuple(map(cell, bias_and_rmse(y, path.y))) for name, y in estimates.items()}
    plots = []
    for name, label, colour, caption in (
        ("reconstruction", "Search Ŷ", layers.SEARCH, "The paper's figure 1"),
        ("filter_reconstruction", "Filter", layers.FILTER, "The same for the filter"),
    ):
        bins = binned(path.y, estimates[label])
        curves = [layers.diagonal(bins), layers.quartiles(label, bins, colour)]
        caption += ": medians and quartiles in 20 bins of equal count."
        reach = 0.8 + float(np.abs(bins.x).max())
        plots.append(Plot(name, caption, "True Y", "Estimate", curves, y_range=(-reach, reach)))
    rmse = {name: pair[1] for name, pair in errors.items()}
    slope = cell(binned(path.y, subject.y_hat).line()[0])
    rows: list[Row] = [(name, *pair) for name, pair in errors.items()]
    return Section(
        [
            f"The medians of Ŷ follow Y with a slope of {slope.text}, where the paper says 1. "
            f"A single Ŷ is noisy, though. Its RMSE is {rmse['Search Ŷ'].text}, and that of a "
            f"plain EWMA, which the paper did not try, is {rmse['EWMA 0.94'].text}."
        ],
        plots,
        [Table("accuracy", "Errors in log-volatility.", ("Estimator", "Bias", "RMSE"), rows)],
        [
            Finding("slope", "Slope of Ŷ on Y", slope, "1"),
            Finding("bias", "Bias of Ŷ", errors["Search Ŷ"][0], "negligible"),
            Finding("rmse", "RMSE of Ŷ", rmse["Search Ŷ"]),
            Finding("ewma_rmse", "RMSE of an EWMA", rmse["EWMA 0.94"]),
            Finding("filter_rmse", "RMSE of the filter", rmse["Filter"]),
        ],
    )


def _sample_path(subject: Subject, path: SamplePath) -> Section:
    last = slice(-_STRETCH, None)
    bars = np.arange(1 - len(path.y[last]), 1)
    truth = layers.path("True Y", bars, path.y[last], layers.TRUTH, "line")
    smooth = layers.path("Search, 5-bar mean", bars, subject.y_smooth[last], layers.SEARCH)
    low, high = (subject.log_volatility(f"filter_sigma_{end}")[last] for end in ("lo", "hi"))
    band = layers.banded(
        "Filter, with its 90% band", bars, subject.y_filter[last], low, high, layers.FILTER
    )
    axes = ("Bars from the end", "Log-volatility")
    span = (float(np.nanmin(smooth.y)) - 0.1, float(np.nanmax(smooth.y)) + 0.1)
    return Section(
        [f"The last {len(bars):,} bars of the simulation, on one scale."],
        [
            Plot(name, caption, *axes, [layer, truth], wide=True, y_range=span)
            for name, caption, layer in (
                ("path", "The paper's figure 2.", smooth),
                ("filter_path", "The filter, on the same bars.", band),
            )
        ],
    )


def _coverage(subject: Subject, path: SamplePath) -> Section:
    section = filter_sections.risk_coverage(subject)
    covered = filter_sections.band_coverage(subject.sample.results, path.sigma)
    section.text.insert(0, f"The 90% band holds the true volatility on {covered.text} of the bars.")
    section.findings.insert(0, Finding("band_coverage", "90% band, holding the truth", covered))
    return section
