"""Each model on its own simulations: the search's errors, and how well calibration recovers it.

python -m benchmarks.paper_figures
"""

from collections.abc import Iterator

import numpy as np

from streamvol.analysis.calibration import calibrate
from streamvol.analysis.experiments import from_ewma, searched
from streamvol.analysis.report.sensitivity_sections import DOW_JONES_BARS
from streamvol.analysis.statistics import bias_and_rmse
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY
from streamvol.engine.options.options import Options
from streamvol.model.models import EXPOU, MODELS, PAPER, Model, Params
from streamvol.model.simulation import sample_path

# With the paper's parameters OU and Heston often touch zero, so a milder set stands beside them.
SETTINGS = {"paper": PAPER, "mild": Params(m=0.01, alpha=0.02, k=0.07)}
PATH_BARS, ESTIMATES, FRESH_ESTIMATES, SERIES = 200_000, 20_000, 2_000, 200


def search_errors(model: Model, params: Params) -> list[str]:
    """In ln σ, the one scale that all the models share."""
    path = sample_path(model, params, PATH_BARS, seed=0)
    sizes, truth = np.abs(path.returns), np.log(path.sigma / params.m)
    search = searched(sizes, params, Options(model=model), every=PATH_BARS // ESTIMATES)
    errors = (*bias_and_rmse(search, truth), bias_and_rmse(from_ewma(sizes, params.m), truth)[1])
    return [f"{error:z.2f}" for error in errors]


def fresh_draw_errors() -> str:
    """Fixed candidates beside fresh draws, on the same few bars, since those are slow."""
    path, found = sample_path(EXPOU, PAPER, PATH_BARS, seed=0), []
    for name, fresh in (("Fixed candidates", False), ("Fresh draws", True)):
        options, every = Options(fresh_draws=fresh), PATH_BARS // FRESH_ESTIMATES
        bias, rmse = bias_and_rmse(searched(np.abs(path.returns), PAPER, options, every), path.y)
        found.append(f"{name}: bias {bias:z.2f}, RMSE {rmse:.2f}.")
    return " ".join(found)


def recovery(model: Model, params: Params) -> Iterator[str]:
    """Each parameter's median estimate over its truth, then the two ranges' coverage."""
    fits = []
    for seed in range(SERIES):
        closes = sample_path(model, params, DOW_JONES_BARS, seed).closes()
        times = DAY * np.arange(len(closes))
        bars = Bars.from_columns([SeriesKey("simulated", "1d")], time=times, close=closes)
        fits.append(getattr(calibrate(bars, Options()).fits, model.name))
    for name in ("m", "alpha", "k"):
        value, error, low, high = (
            np.array([getattr(fit, name + end) for fit in fits])
            for end in ("", "_error", "_low", "_high")
        )
        truth = getattr(params, name)
        within_error, within_range = abs(value - truth) < error, (low < truth) & (truth < high)
        ratio = np.median(value) / truth
        yield f"{ratio:.2f}, {within_error.mean():.0%}, {within_range.mean():.0%}"


def main() -> None:
    for heads, cells in (
        (("Bias", "RMSE", "RMSE of EWMA 0.94"), search_errors),
        (("m", "α", "k"), recovery),
    ):
        print(f"| Model | Parameters | {' | '.join(heads)} |\n|---|---|---|---|---|")
        for model in MODELS.values():
            for name, params in SETTINGS.items():
                print(f"| {model.name} | {name} | {' | '.join(cells(model, params))} |", flush=True)
        print()
    print(fresh_draw_errors())


if __name__ == "__main__":
    main()
