"""The tables and the picture of docs/background/accuracy.md.

    python -m benchmarks.accuracy [FOLDER] [--picture docs/images/accuracy.png]

Without the market data, in FOLDER or STREAMVOL_MARKET_DATA, it prints only the table of
simulations. benchmarks/README.md says where each file of that data comes from.
"""

import argparse
import os
import warnings
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from scipy.stats import t as student

from benchmarks import absolute, classes, market, rivals
from benchmarks.market import LONG, TAIL, Series, ahead, qlike, realized_ratios, tail_loss
from benchmarks.tune_filter import HELD_OUT_INDICES, splits
from streamvol.data.intervals import DAY, HOUR, interval_length
from streamvol.data.layout import LEVEL_FIELDS, SIDES
from streamvol.data.message import level_column
from streamvol.data.results import Results

Cells = tuple[object, ...]

_PATHS, _PATH_BARS = 10, 20_000
_LEVELS = (0.95, 0.975, 0.99)
_REFITS = 8  # Of the GJR rival, over a series' second half.


def simulation_rows() -> Iterator[Cells]:
    yield (
        "Bars",
        "RMSE",
        "90% band covers",
        "Next-bar VaR breached",
        "20-bar VaR breached",
        "20-bar variance ratio",
    )
    for interval in ("1d", "1w", "5m"):
        figures = []
        for seed in range(100, 100 + _PATHS):
            series = market.simulated(_PATH_BARS, seed, interval)
            figures.append(_against_truth(series, market.filtered(series)))
        rmse, covered, short, long, variance = np.mean(figures, axis=0)
        yield (
            interval,
            f"{rmse:.3f}",
            f"{covered:.1%}",
            f"{short:.2%}",
            f"{long:.2%}",
            f"{variance:.2f}",
        )


def _against_truth(series: Series, results: Results) -> tuple[float, ...]:
    sigma, low, high = (np.log(results.column(f"filter_sigma{end}")) for end in ("", "_lo", "_hi"))
    truth, at = series.log_sigma, np.arange(10, len(sigma) - LONG)
    return (
        np.sqrt(np.mean((sigma - truth)[at] ** 2)),
        np.mean(((low < truth) & (truth < high))[at]),
        *(_breaches(series, results, h, at) for h in (1, LONG)),
        np.mean((ahead(series.returns**2, LONG) / results.column(f"filter_variance_h{LONG}"))[at]),
    )


def _breaches(series: Series, results: Results, h: int, at: np.ndarray) -> float:
    return np.mean((-ahead(series.returns, h) > results.column(f"filter_value_at_risk_h{h}"))[at])


def _second_half(series: Series) -> np.ndarray:
    return np.arange(len(series.bars) // 2, len(series.bars) - LONG)


def _realized_loss(series: Series, h: int, variance: np.ndarray) -> float:
    realized = ahead(series.realized, h)[_second_half(series)]
    return qlike(realized_ratios(realized, variance)).mean()


def _index_losses(
    series: Series, day: np.ndarray, month: np.ndarray, value_at_risk: np.ndarray
) -> np.ndarray:
    tail = tail_loss(ahead(series.returns, 1)[_second_half(series)], value_at_risk)
    return np.array([_realized_loss(series, 1, day), _realized_loss(series, LONG, month), tail])


def index_rows(folder: Path) -> Iterator[Cells]:
    """Beside the best, on each index and for each loss, of GARCH, GJR, EGARCH and EWMA."""
    scores = {}
    for name, series in market.load_indices(folder).items():
        results, at = market.filtered(series), _second_half(series)
        days = pd.DataFrame({"return": series.returns}).fillna(0.0)  # The first has no return.
        others = [rivals.ewma(days), *(rivals.garch(days, kind) for kind in rivals.GARCH_FAMILY)]
        theirs = [_index_losses(series, *each.to_numpy()[at].T) for each in others]
        columns = ("variance_h1", f"variance_h{LONG}", "value_at_risk_h1")
        ours = _index_losses(series, *(results.column(f"filter_{c}")[at] for c in columns))
        assert np.isnan(theirs).sum() == 1, "only EGARCH's month may be missing"
        scores[name] = [*(ours / np.nanmin(theirs, axis=0)), _breaches(series, results, 1, at)]
    table = pd.DataFrame(scores).T
    held_out = table.index.isin(HELD_OUT_INDICES)

    yield "Indices", "Next-bar variance loss", "20-bar variance loss", "Tail loss", "VaR breached"
    for label, (short, long, risk, breaches) in (
        (f"All {len(table)}, mean", table.mean()),
        (f"{sum(~held_out)} tuned on, mean", table[~held_out].mean()),
        (f"{sum(held_out)} held out, mean", table[held_out].mean()),
        ("Highest of any one", table.max()),
    ):
        yield label, f"{short:.3f}", f"{long:.3f}", f"{risk:.3f}", f"{breaches:.2%}"


def level_rows(folder: Path) -> Iterator[Cells]:
    """One-bar breaches over each class's second halves, and their loss over the shortfall."""
    pairs = list(product(_LEVELS, SIDES))
    yield "Market", *(f"{100 * level:g}% {side}" for level, side in pairs)
    for name in market.CLASSES:
        pooled = {pair: [] for pair in pairs}
        for series in market.load_class(folder, name).values():
            results, at = market.filtered(series, levels=_LEVELS), _second_half(series)
            for level, side in pairs:
                loss = ahead(series.returns, 1) * (-1 if side == "long" else 1)
                limits = (results.column(level_column(f, 1, side, level)) for f in LEVEL_FIELDS)
                pooled[level, side].append(np.stack([loss, *limits])[:, at])
        yield market.TITLES[name], *(_breach_cell(*np.hstack(pooled[pair])) for pair in pairs)


def _breach_cell(loss: np.ndarray, risk: np.ndarray, shortfall: np.ndarray) -> str:
    return f"{np.mean(loss > risk):.2%} ({np.mean((loss / shortfall)[loss > risk]):.2f})"


def market_rows(markets: dict[str, Series], tuned_on: set[str]) -> Iterator[Cells]:
    yield (
        "Series",
        "Tuned on",
        "Next-bar VaR breached",
        "20-bar VaR breached",
        "Shortfall ratio",
        "Variance ratio",
        "Variance loss less GJR's",
        "Tail loss over GJR's",
    )
    for name, series in markets.items():
        results, late = market.filtered(series), _second_half(series)
        at, returns = np.arange(10, late[-1]), ahead(series.returns, 1)
        variance, risk, shortfall = (
            results.column(f"filter_{field}_h1")
            for field in ("variance", "value_at_risk", "expected_shortfall")
        )
        rival_variance, rival_risk = _gjr(series.returns)
        ours, theirs = (
            np.mean((np.log(v) + returns**2 / v)[late]) for v in (variance, rival_variance)
        )
        tails = [tail_loss(returns[late], limit[late]) for limit in (risk, rival_risk)]
        yield (
            name,
            "yes" if name in tuned_on else "no",
            *(f"{_breaches(series, results, h, at):.2%}" for h in (1, LONG)),
            f"{np.mean((-returns / shortfall)[-returns > risk]):.2f}",
            f"{np.mean((returns**2 / variance)[late]):.2f}",
            f"{100 * (ours - theirs):+.1f}",
            f"{tails[0] / tails[1]:.2f}",
        )


def _gjr(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bar's forecast of the next one's variance and value at risk, over the second half."""
    unit = np.nanstd(returns)
    model = arch_model(returns[1:] / unit, mean="Zero", dist="t", o=1)
    variance, risk = np.full((2, len(returns)), np.nan)
    for part in np.array_split(np.arange(len(returns) // 2, len(returns) - 1), _REFITS):
        with warnings.catch_warnings(action="ignore"):
            fitted = model.fit(last_obs=part[0], disp="off", show_warning=False).params
        variance[part] = (unit * model.fix(fitted).conditional_volatility[part]) ** 2
        tails = fitted["nu"]
        risk[part] = -student.ppf(TAIL, tails) * np.sqrt(variance[part] * (tails - 2) / tails)
    return variance, risk


def range_rows(markets: dict[str, Series]) -> Iterator[Cells]:
    yield (
        "Series",
        "Variance loss less that of closes",
        "Next-bar ratio",
        "20-bar ratio",
    )
    for name, series in markets.items():
        if np.isnan(series.bars.rows["high"]).all():
            continue
        both = [market.filtered(each) for each in (series, series.closes_only())]
        at, squares = _second_half(series), ahead(series.returns**2, 1)
        forecasts = (results.column("filter_variance_h1")[at] for results in both)
        ranged, plain = (np.mean(np.log(v) + squares[at] / v) for v in forecasts)
        ratios = ["", ""]
        if series.realized is not None:
            losses = [
                [
                    _realized_loss(series, h, each.column(f"filter_variance_h{h}")[at])
                    for h in (1, LONG)
                ]
                for each in both
            ]
            ratios = [f"{ratio:.3f}" for ratio in np.divide(*losses)]
        yield name, f"{100 * (ranged - plain):+.1f}", *ratios


def rhythm_rows(markets: dict[str, Series]) -> Iterator[Cells]:
    yield "Series", "Calendar", "Spread of returns", "Spread after dividing by the forecast"
    for name, series in markets.items():
        if interval_length(series.bars.keys[0].interval) >= DAY:
            continue
        at, times = _second_half(series), series.bars.rows["time"]
        local = pd.to_datetime(times, unit="us", utc=True).tz_convert("America/New_York")
        half_hours = 2 * local.hour + local.minute // 30
        groups = np.where(np.diff(times, prepend=0) > 4 * HOUR, -1, half_hours)[at + 1]
        sizes = np.abs(series.returns[at + 1])
        for calendar in dict.fromkeys([series.calendar, None]):
            results = market.filtered(series._replace(calendar=calendar))
            errors = sizes / np.sqrt(results.column("filter_variance_h1")[at])
            means = pd.DataFrame({"raw": sizes, "left": errors}).groupby(groups).mean()
            # A handful of weekends is too few for a mean.
            means = means[pd.Series(groups).value_counts().sort_index() >= 20]
            yield name, calendar or "none", *(f"{s:.2f}" for s in means.max() / means.min())


def show(title: str, rows: Iterable[Cells]) -> None:
    print(f"\n## {title}\n")
    for number, cells in enumerate(rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        if number == 0:
            print("|---" * len(cells) + "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default=os.environ.get("STREAMVOL_MARKET_DATA"))
    parser.add_argument("--picture", type=Path, help="where to save that of the nine classes")
    args = parser.parse_args()
    show("Simulated bars", simulation_rows())
    if args.folder:
        folder = market.data_folder(args.folder)
        markets = market.load_markets(folder)
        tuned_on = {n for split in splits(folder).values() for group in split.tuning for n in group}
        show("Stock indices", index_rows(folder))
        scores = classes.scores(folder)
        show("Nine classes of market: variance", classes.variance_rows(scores))
        show("Nine classes of market: value at risk", classes.risk_rows(scores))
        if args.picture:
            classes.draw(scores, args.picture)
        show("Levels and sides", level_rows(folder))
        show("Absolute changes", absolute.rows(folder))
        show("Single series", market_rows(markets, tuned_on))
        show("What the whole bar adds", range_rows(markets))
        show("The time of day", rhythm_rows(markets))


if __name__ == "__main__":
    main()
