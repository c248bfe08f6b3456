"""What a series' volatility looks like: its path, parameters, distribution and clustering."""

import math

import numpy as np

from streamvol.analysis.report import layers
from streamvol.analysis.report.document import (
    Axis,
    Finding,
    Layer,
    Plot,
    Row,
    Section,
    Table,
    cell,
    need,
    need_variation,
)
from streamvol.analysis.report.subject import LEAST_ESTIMATES, Subject
from streamvol.analysis.report.units import POINTS
from streamvol.analysis.statistics import (
    VARIANCE_LOG_ABS_NORMAL,
    autocovariance,
    skew_and_kurtosis,
    varies,
)
from streamvol.model.models import PAPER, Floats

_PAPER_BETA = PAPER.k**2 / (2 * PAPER.alpha)
_PAPER_PARAMETERS = {
    "m": ("Level m", "0.0075 ± 0.0005"),
    "alpha": ("Rate α", "0.00182 ± 0.00003"),
    "k": ("Shock k", "0.047 ± 0.003"),
}
_LONGEST_LAG = 2_000
_STRETCH = 1_000
_CHECKED_LAG = 20


def history(subject: Subject) -> Section:
    times, close = subject.times, subject.sample.results.rows["close"]
    units = subject.units
    price_axis: Axis = "linear" if units is POINTS else "log"
    price = layers.path("Close", times, close, layers.BLACK)._replace(in_legend=False)
    volatility = [
        layers.path(
            "Search, 5-bar mean", times, subject.volatility(subject.y_smooth), layers.SMOOTHED
        ),
        layers.path("Filter", times, subject.volatility(subject.y_filter), layers.FILTER),
    ]
    text = f"Volatility is the standard deviation of one bar's {units.change}."
    if subject.intraday:
        text += (
            " The time-of-day pattern is taken out of it, here and below, unless a part says not."
        )
    return Section(
        [text],
        [
            Plot("price", "Each bar's close.", "", "Close", [price], y_axis=price_axis, wide=True),
            Plot(
                "volatility",
                "The paper's search and the filter. Both use only the bars up to each point.",
                "",
                f"Volatility, {units.name} a bar",
                volatility,
                y_axis="log",
                wide=True,
            ),
        ],
    )


def parameters(subject: Subject) -> Section:
    fit, warnings = subject.calibration
    beta = fit.k**2 / (2 * fit.alpha)
    covariance = autocovariance(subject.y_return, _longest_lag(subject))
    unit = "" if subject.sample.key.interval == "1d" else " a day"
    ranges: list[Row] = []
    findings = []
    for name, (label, paper) in _PAPER_PARAMETERS.items():
        value, error, low, high = (
            getattr(fit, name + end) for end in ("", "_error", "_low", "_high")
        )
        paper += unit
        if name == "m" and subject.units is POINTS:  # The paper's is a log return.
            label, paper = f"{label}, points", ""
        ranges.append((label, *(cell(number, ".3g") for number in (value, low, high))))
        findings.append(Finding(name, label, cell(value, ".3g", error), paper))
    by_moments = cell(covariance[0] - VARIANCE_LOG_ABS_NORMAL)
    findings += [
        Finding("y_variance", "Variance of the hidden Y, β", cell(beta)),
        Finding("y_variance_by_moments", "The same, as var(ln|r|) − π²/8", by_moments),
    ]
    caption = "The ranges hold if the model does. Where it fits poorly, they are too narrow."
    return Section(
        [
            "These are the expOU parameters that the calibrate command gives, for one bar. The "
            "autocovariance of ln|r| starts at β, the variance of the hidden Y, and decays at the "
            "rate α. The paper took β from the variance of Ŷ instead, which includes the "
            "search's own noise.",
            *(f"Take care: {warning}." for warning in warnings),
        ],
        [_decay_plot(subject, covariance, beta, fit.alpha)],
        [Table("parameters", caption, ("Parameter", "Estimate", "95% from", "95% to"), ranges)],
        findings,
    )


def _decay_plot(subject: Subject, covariance: Floats, beta: float, alpha: float) -> Plot:
    lags, means = layers.band_means(covariance)
    curves = [
        Layer("Of ln|r|", lags, means, layers.RETURNS, "dots"),
        Layer("Fitted", lags, _expected(beta, alpha, lags, subject.count), layers.BLACK),
    ]
    if subject.sample.key.interval == "1d":
        slow = _expected(beta, PAPER.alpha, lags, subject.count)
        curves.append(Layer("Paper's α", lags, slow, layers.BLACK, "dashed"))
    caption = (
        "Curves allow for what is lost when a series is measured from its own mean. Points "
        "above the fit at long lags show a memory that one rate cannot hold."
    )
    return Plot("decay", caption, "Lag, bars", "Autocovariance", curves, x_axis="log")


def _expected(beta: float, alpha: float, lags: Floats, count: int) -> Floats:
    """The sample autocovariance of Y, which is short of the true one by its mean's variance."""
    spans = alpha * count
    return beta * (np.exp(-alpha * lags) - 2 * (1 + math.expm1(-spans) / spans) / spans)


def distribution(subject: Subject) -> Section:
    need(LEAST_ESTIMATES, subject.count, "estimates")
    need_variation(subject.y_hat, "Ŷ")
    mean, variance = float(np.nanmean(subject.y_hat)), float(np.nanvar(subject.y_hat))
    skew, kurtosis = skew_and_kurtosis(subject.y_hat)
    edges = np.linspace(-6, 6, 61 if subject.count > 5_000 else 31)
    x = np.linspace(-6, 6, 121)
    curves = [
        _density("Deconvolution", subject.y_null, edges, layers.NULL_MODEL),
        _density("ln|r|", subject.y_return, edges, layers.RETURNS),
        _density("Search Ŷ", subject.y_hat, edges, layers.SEARCH)._replace(style="dots"),
        Layer("Gaussian fitted to Ŷ", x, _gaussian(x, mean, variance), layers.SEARCH, "thin"),
        Layer("The paper's expOU Y", x, _gaussian(x, 0, _PAPER_BETA), layers.BLACK, "dashed"),
    ]
    top = float(np.nanmax(np.concatenate([curve.y for curve in curves])))
    floor = 0.5 / (subject.count * (edges[1] - edges[0]))
    axes = ("Log-volatility, ln(σ / m)", "Density")
    return Section(
        [
            "The paper finds Ŷ Gaussian. It sets Ŷ beside ln|r|, which is lopsided, and beside "
            "deconvolution, a null model that divides each return by one random draw and "
            "searches for nothing. Here and below, ln|r| is shifted to estimate Y: it is "
            "ln(|r| / 0.8 m), since the mean size of a Gaussian draw is 0.8."
        ],
        [
            Plot("distribution", "The paper's figure 4.", *axes, curves),
            Plot(
                "distribution_tails",
                "The same on a logarithmic axis, where a Gaussian is a parabola.",
                *axes,
                curves,
                y_axis="log",
                y_range=(floor, 2 * top),
            ),
        ],
        findings=[
            Finding("y_hat_variance", "Variance of Ŷ", cell(variance), "0.61 ± 0.05"),
            Finding("y_hat_skew", "Its skew", cell(skew), "0"),
            Finding("y_hat_kurtosis", "Its excess kurtosis", cell(kurtosis), "0"),
            Finding(
                "null_variance",
                "Variance of deconvolution",
                cell(float(np.nanvar(subject.y_null))),
                "larger",
            ),
        ],
    )


def _density(label: str, values: Floats, edges: Floats, colour: str) -> Layer:
    known = values[np.isfinite(values)]
    density = np.histogram(known, edges)[0] / (len(known) * np.diff(edges))
    return Layer(
        label, (edges[1:] + edges[:-1]) / 2, np.where(density > 0, density, np.nan), colour
    )


def _gaussian(x: Floats, mean: float, variance: float) -> Floats:
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)


def clustering(subject: Subject) -> Section:
    last, bars, x_label = subject.recent(_STRETCH)
    stretch = [
        layers.path("Deconvolution", bars, subject.y_null[last], layers.NULL_MODEL),
        layers.path("Search Ŷ", bars, subject.y_hat[last], layers.SEARCH),
    ]
    whole = [
        layers.path("ln|r|", subject.times, subject.y_return, layers.RETURNS),
        layers.path("Search Ŷ", subject.times, subject.y_hat, layers.SEARCH),
    ]
    return Section(
        [
            "With less noise than deconvolution and ln|r|, Ŷ should show calm and turbulent spells "
            "more plainly."
        ],
        [
            Plot(
                "clustering_stretch",
                f"The paper's figure 5, left: the last {len(bars):,} bars, not smoothed.",
                x_label,
                "Log-volatility",
                stretch,
                wide=True,
            ),
            Plot(
                "clustering_whole",
                "The paper's figure 5, right: the whole series.",
                "",
                "Log-volatility",
                whole,
                wide=True,
            ),
        ],
    )


def memory(subject: Subject) -> Section:
    need(LEAST_ESTIMATES, subject.count, "estimates")
    curves, findings, left_out = [], [], {}
    for name, label, values, colour, paper in (
        ("y_hat", "Search Ŷ", subject.y_hat, layers.SEARCH, "kept"),
        ("return", "ln|r|", subject.y_return, layers.RETURNS, ""),
        ("null", "Deconvolution", subject.y_null, layers.NULL_MODEL, "lost"),
    ):
        if varies(values):
            covariance = autocovariance(values, _longest_lag(subject))
            correlation = covariance / covariance[0]
            curves.append(Layer(label, *layers.band_means(correlation), colour))
            shown = cell(correlation[_CHECKED_LAG])
        else:
            left_out[f"The autocorrelation of {label}"] = "it does not vary"
            shown = cell(math.nan)
        findings.append(Finding(f"{name}_memory", f"{label}, at lag {_CHECKED_LAG}", shown, paper))
    caption = (
        f"Estimates fewer than {subject.options.window} bars apart share returns, which lifts Ŷ's "
        "curve at those lags even when volatility is constant."
    )
    return Section(
        ["Noise hides clustering, so the cleaner an estimate is, the higher its autocorrelation."],
        [Plot("autocorrelation", caption, "Lag, bars", "Autocorrelation", curves, x_axis="log")],
        findings=findings,
        left_out=left_out,
    )


def _longest_lag(subject: Subject) -> int:
    return min(_LONGEST_LAG, subject.count // 5)
