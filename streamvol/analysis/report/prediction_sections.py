"""What Ŷ says of other things: the volume, and the size of later returns."""

import numpy as np

from streamvol.analysis.experiments import median_errors, model_errors
from streamvol.analysis.report import layers
from streamvol.analysis.report.document import (
    Finding,
    Layer,
    LeftOutError,
    Plot,
    Row,
    Section,
    Table,
    cell,
    need,
    need_variation,
)
from streamvol.analysis.report.subject import LEAST_ESTIMATES, Subject
from streamvol.analysis.statistics import ahead, binned, varies
from streamvol.model.models import Floats, Params

_PAPER_SLOPES = {0: "0.9", 5: "", 20: "", 100: "0.25", 1000: "about 0"}
_SLOPE_COLOURS = (layers.BLACK, layers.BLUE, layers.GREEN, layers.ORANGE, layers.PINK)
_TABLED_HORIZONS = (1, 20, 100, 500)
_HORIZONS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1_000, 2_000)
_LEAST_DISTINCT_VOLUMES = 10


def volume(subject: Subject) -> Section:
    traded = subject.sample.results.rows["volume"]
    known = (traded > 0) & np.isfinite(traded) & np.isfinite(subject.sizes)
    if not known.any():
        raise LeftOutError("the series has no volume")
    need(LEAST_ESTIMATES, int(known.sum()), "bars with volume")
    log_volume = np.log(np.where(known, traded, np.nan))
    medians = binned(log_volume, log_volume).x
    if not varies(medians) or len(np.unique(medians)) < _LEAST_DISTINCT_VOLUMES:
        raise LeftOutError("the volume hardly varies")

    curves: list[Layer] = []
    findings: list[Finding] = []
    for name, label, values, colour in (
        ("return_volume_exponent", "ln|r|", subject.y_return, layers.RETURNS),
        ("volume_exponent", "Ŷ", subject.y_hat, layers.SEARCH),
    ):
        # Volume follows the time of day too, so the pattern goes back in.
        bins = binned(log_volume, values + np.log(subject.sample.scales))
        exponent = cell(bins.line()[0])
        dots = layers.quartiles(f"{label}, slope {exponent.text}", bins, colour)
        curves.append(dots._replace(nudge=(len(curves) * float(np.ptp(bins.x)) / 250, 0)))
        curves.append(layers.fitted_line(f"{label}, fitted", bins, colour))
        findings.insert(0, Finding(name, f"Exponent from {label}", exponent, "0.55"))
    text = (
        "The paper finds that the median volatility grows as volume to the power 0.55. "
        f"This series has volume on {known.sum():,} usable bars. A long trend in volume, such as "
        "a market's growth, flattens the slope."
    )
    if subject.intraday:
        text += " The time-of-day pattern is left in, since volume has it too."
    caption = "The paper's figure 6: medians and quartiles in 20 bins of equal count."
    plot = Plot("volume", caption, "ln(volume)", "Log-volatility", curves)
    return Section([text], [plot], findings=findings)


def slopes(subject: Subject) -> Section:
    need(LEAST_ESTIMATES, subject.count, "estimates")
    need_variation(subject.y_smooth, "the 5-bar mean of Ŷ")
    section = Section(
        [
            "The slope γ(h) says how far the size of returns h bars later follows Ŷ now: 1 is "
            "fully, and 0 is not at all. Both are means of five bars. At h = 0 the same returns "
            "stand on both axes, so that slope is no forecast."
        ]
    )
    log_size = np.log(subject.smoothed(subject.sizes) / subject.m)
    curves: list[Layer] = []
    for place, (h, paper) in enumerate(_PAPER_SLOPES.items()):
        later = ahead(log_size, h)
        if (pairs := np.isfinite(later + subject.y_smooth).sum()) < max(LEAST_ESTIMATES // 2, h):
            section.left_out[f"The slope γ({h})"] = (
                f"it needs {max(LEAST_ESTIMATES // 2, h):,} pairs of bars that far apart, and "
                f"this series has {pairs:,}"
            )
            continue
        bins, colour = binned(subject.y_smooth, later), _SLOPE_COLOURS[place]
        slope = cell(bins.line()[0])
        dots = layers.quartiles(f"γ({h}) = {slope.text}", bins, colour)
        line = layers.fitted_line(f"γ({h}), fitted", bins, colour)
        curves += [layer._replace(nudge=(0, place)) for layer in (dots, line)]
        section.findings.append(Finding(f"gamma_{h}", f"Slope γ({h})", slope, paper))
    caption = (
        "The paper's figure 7: medians and quartiles in 20 bins of equal count. "
        "Each horizon is drawn 1 higher than the one before."
    )
    section.plots.append(Plot("slopes", caption, "Ŷ now", "ln(|r| / m), h bars later", curves))
    return section


def forecast_error(subject: Subject) -> Section:
    fit, _ = subject.calibration
    section = error_curves(subject, fit.params(), truth=None)
    section.text.append(
        "The m and α are those fitted above, so these errors are in sample. The paper ran this "
        "test on simulations only."
    )
    return section


def error_curves(subject: Subject, params: Params, truth: Floats | None) -> Section:
    """E(h) for the paper's methods and the filter. Only a simulation knows the true Y."""
    horizons, sizes = [h for h in _HORIZONS if h <= subject.count // 4], subject.sizes
    tabled = [h for h in _TABLED_HORIZONS if h in horizons]

    def from_estimate(y: Floats) -> Floats:
        return model_errors(sizes, y + np.log(subject.m / params.m), params, horizons)

    errors = [
        ("5-bar median |r|", median_errors(sizes, 5, horizons), layers.RETURNS),
        ("15-bar median |r|", median_errors(sizes, 15, horizons), layers.RED),
        ("Search Ŷ", from_estimate(subject.y_hat), layers.SEARCH),
        ("Search, 5-bar mean", from_estimate(subject.y_smooth), layers.SMOOTHED),
        ("Filter", from_estimate(subject.y_filter), layers.FILTER),
        *([] if truth is None else [("True Y", from_estimate(truth), layers.TRUTH)]),
    ]
    x = np.array(horizons)
    curves = [Layer(label, x, values, colour) for label, values, colour in errors]
    rows: list[Row] = [
        (name, *(cell(e[horizons.index(h)]) for h in tabled)) for name, e, _ in errors
    ]
    first = {name: cell(values[0]) for name, values, _ in errors}
    return Section(
        [
            "E(h) is the mean error in forecasting the absolute return h bars ahead, over that of "
            "the best constant. Below 1, a method knows something. An estimate of Y becomes the "
            "forecast 0.674 m exp(Y exp(−α h))."
        ],
        [
            Plot(
                "forecast_error",
                "The paper's figure 3, with the filter added.",
                "Horizon h, bars",
                "E(h)",
                [*curves, layers.level("Best constant", x, 1.0)],
                x_axis="log",
            )
        ],
        [
            Table(
                "forecast_error", "Lower is better.", ("Method", *(f"E({h})" for h in tabled)), rows
            )
        ],
        [
            Finding("error_y_hat", "E(1) from Ŷ", first["Search Ŷ"], "poor"),
            Finding("error_y_smooth", "From its 5-bar mean", first["Search, 5-bar mean"], "better"),
            Finding("error_filter", "From the filter", first["Filter"]),
        ],
    )
