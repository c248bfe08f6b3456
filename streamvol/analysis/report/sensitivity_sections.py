"""How the search fares with more or less effort, and when it is told wrong things."""

from dataclasses import replace

import numpy as np

from streamvol.analysis.experiments import searched
from streamvol.analysis.report import layers
from streamvol.analysis.report.document import Finding, Layer, Plot, Section, Table, cell
from streamvol.analysis.statistics import bias_and_rmse, binned
from streamvol.engine.options.options import MAX_DRAWS, Options
from streamvol.model.models import PAPER, Floats, Params
from streamvol.model.simulation import SamplePath

DOW_JONES_BARS = 29_038
PAPER_ERRORS = Params(m=0.5e-3, alpha=0.03e-3, k=0.3e-2)

_WINDOWS = (2, 3, 5, 7, 10, 15, 20)
_SWEPT_BARS = 10_000
_COLOURS = (layers.BLUE, layers.ORANGE, layers.GREEN, layers.PINK)
_CALM_SHARE = 0.1


def effort(path: SamplePath, options: Options) -> Section:
    window, iterations = options.window, options.iterations
    counts = [round(iterations * 10.0**power) for power in range(-3, 2)]
    by_count = {n: _errors(path, options, window, n) for n in counts if 0 < n * window <= MAX_DRAWS}
    windows = sorted(s for s in {*_WINDOWS, window} if s * iterations <= MAX_DRAWS)
    by_window = {s: _errors(path, options, s, iterations) for s in windows}
    best = min(by_window, key=lambda s: by_window[s][1])
    papers = {100_000: "", 1_000_000: "no noticeable gain"}
    return Section(
        [
            "The paper fixes s = 10 returns and I = 100,000 candidates, and says that ten times "
            "as many candidates bring no noticeable gain. A longer window holds more evidence, "
            "but a fixed number of candidates covers it more thinly. In a very short one the "
            "search comes near the cost's true minimum, which lies far above Y. Each point is from "
            f"{min(_SWEPT_BARS, len(path.y)):,} bars spread along the path."
        ],
        [
            _sweep("iterations", f"With s = {window}.", "Candidates I", by_count)._replace(
                x_axis="log"
            ),
            _sweep("window", f"With I = {iterations:,}.", "Window s, bars", by_window),
        ],
        findings=[
            *(
                Finding(f"rmse_{n}", f"RMSE with I = {n:,}", cell(rmse), papers.get(n, ""))
                for n, (_, rmse) in by_count.items()
            ),
            Finding(
                "best_window", "The window s with the least RMSE", cell(best, ".0f"), "uses 10"
            ),
        ],
    )


def _errors(path: SamplePath, options: Options, window: int, count: int) -> tuple[float, float]:
    trial = replace(options, window=window, iterations=count)
    every = max(1, len(path.y) // _SWEPT_BARS)
    return bias_and_rmse(searched(np.abs(path.returns), PAPER, trial, every), path.y)


def _sweep(name: str, caption: str, x_label: str, errors: dict[int, tuple[float, float]]) -> Plot:
    x, (bias, rmse) = np.array(list(errors)), np.array(list(errors.values())).T
    curves = [
        Layer("RMSE", x, rmse, layers.SEARCH, "joined"),
        Layer("Bias", x, bias, layers.ORANGE, "joined"),
    ]
    return Plot(name, caption, x_label, "Error of Ŷ", curves)


def wrong_parameters(path: SamplePath, options: Options) -> Section:
    returns, truth = path.returns[:DOW_JONES_BARS], path.y[:DOW_JONES_BARS]
    low, high = (Params(*np.add(PAPER, np.multiply(n, PAPER_ERRORS)).tolist()) for n in (-2, 2))
    estimates = {
        "True parameters": searched(np.abs(returns), PAPER, options),
        "Less twice the errors": searched(np.abs(returns), low, options),
        "Plus twice the errors": searched(np.abs(returns), high, options),
        "Sample mean removed": searched(np.abs(returns - returns.mean()), PAPER, options),
    }
    section = _comparison("wrong_parameters", "The paper's figure 8", estimates, truth)
    section.text = [
        f"On {len(truth):,} bars, the search is given m, α and k that are all off by twice the "
        "paper's errors. Ŷ is ln(σ / m), so a wrong m shifts Ŷ even where it leaves σ right."
    ]
    section.findings = [
        Finding(
            name, f"Bias, {label.lower()}", cell(bias_and_rmse(estimates[label], truth)[0]), "small"
        )
        for name, label in (
            ("low_bias", "Less twice the errors"),
            ("high_bias", "Plus twice the errors"),
        )
    ]
    return section


def wrong_detrending(path: SamplePath, options: Options) -> Section:
    returns, truth = path.returns[:DOW_JONES_BARS], path.y[:DOW_JONES_BARS]
    # One path's own mean can be near zero by luck, and would then test nothing.
    error = returns.std() / np.sqrt(len(returns))
    papers = {1: "none", 10: "tolerated", 100: "strongly upward"}
    estimates = {f"{n}μ": searched(np.abs(returns - n * error), PAPER, options) for n in papers}
    section = _comparison("wrong_detrending", "The paper's figure 9", estimates, truth)
    section.text = [
        f"A drift that is not there is taken from every return. Its unit μ = {error:.2g} is the "
        f"standard error of the mean of these {len(returns):,} returns."
    ]
    section.findings = [
        Finding(
            f"calm_bias_{n}", f"Bias when calm, with {label}", cell(_calm_bias(y, truth)), paper
        )
        for (n, paper), (label, y) in zip(papers.items(), estimates.items(), strict=True)
    ]
    return section


def _comparison(name: str, figure: str, estimates: dict[str, Floats], truth: Floats) -> Section:
    curves, rows = [], []
    for place, (label, y) in enumerate(estimates.items()):
        bins = binned(truth, y, 10)
        nudge = 0.035 * (place - (len(estimates) - 1) / 2)
        curves.append(layers.quartiles(label, bins, _COLOURS[place])._replace(nudge=(nudge, 0)))
        bias, rmse = bias_and_rmse(y, truth)
        rows.append((label, cell(bias), cell(_calm_bias(y, truth)), cell(rmse)))
    caption = f"{figure}: medians and quartiles in 10 bins, set a little apart to be seen."
    return Section(
        [],
        [Plot(name, caption, "True Y", "Search Ŷ", [*curves, layers.diagonal(bins)])],
        [
            Table(
                name,
                "Calm bars are the tenth with the lowest true volatility.",
                ("Search", "Bias", "Bias when calm", "RMSE"),
                rows,
            )
        ],
    )


def _calm_bias(estimates: Floats, truth: Floats) -> float:
    calm = truth < np.quantile(truth, _CALM_SHARE)
    return bias_and_rmse(estimates[calm], truth[calm])[0]
