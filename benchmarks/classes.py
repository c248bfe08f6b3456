"""The filter beside its rivals on nine classes of market: a table and a picture of it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import market, rivals
from benchmarks.market import LONG, Series, ahead, tail_loss

_NAMED_LOSS = 4  # A series that loses by more is named in the picture.
_NEW_YORK_TO_MIDNIGHT = pd.Timedelta("7h")  # A currency's day ends at 17:00 there.


def scores(folder: Path) -> pd.DataFrame:
    """A row for each series and model, over the second half of the series' days."""
    rows = {}
    for name in market.CLASSES:
        for label, series in market.load_class(folder, name).items():
            days = _days(series)
            models = {"filter": days, "EWMA": rivals.ewma(days)}
            models |= {kind: rivals.garch(days, kind) for kind in ("GARCH", "GJR")}
            if days["session"].notna().all():
                models["HAR"] = rivals.har(days)
            for model, forecasts in models.items():
                rows[name, label, model] = losses(days, forecasts)
    return pd.DataFrame(rows).T.rename_axis(["market", "series", "model"])


def _days(series: Series) -> pd.DataFrame:
    """What the rivals read of each day, and the filter's forecasts at its last bar."""
    day, month = series.day, LONG * series.day
    results = market.filtered(series, horizons=(day, month))
    bars = pd.DataFrame(
        {
            "close": series.bars.rows["close"],
            "variance": series.returns**2,
            "day": results.column(f"filter_variance_h{day}"),
            "month": results.column(f"filter_variance_h{month}"),
            "value_at_risk": results.column(f"filter_value_at_risk_h{day}"),
            "month_value_at_risk": results.column(f"filter_value_at_risk_h{month}"),
        }
    )
    days = _from_daily(series, bars) if day == 1 else _from_hourly(series, bars)
    days["return"] = np.log(days["close"]).diff()
    return days.iloc[1:].reset_index(drop=True)


def _from_daily(series: Series, days: pd.DataFrame) -> pd.DataFrame:
    first, high, low, last = (np.log(series.bars.rows[k]) for k in ("open", "high", "low", "close"))
    days["night"] = (first - np.roll(last, 1)) ** 2
    # Garman and Klass's estimate, with a wild range capped.
    span = np.minimum(high - low, 0.8)
    days["session"] = span**2 / 2 - (2 * np.log(2) - 1) * (last - first) ** 2
    return days if series.realized is None else days.assign(variance=series.realized)


def _from_hourly(series: Series, hours: pd.DataFrame) -> pd.DataFrame:
    times = pd.to_datetime(series.bars.rows["time"], unit="us", utc=True)
    never_shuts = series.calendar == "24/7"
    if not never_shuts:
        times = times.tz_convert("America/New_York") + _NEW_YORK_TO_MIDNIGHT
    by_day = hours.groupby(times.tz_localize(None).normalize())
    days = by_day.last().assign(variance=by_day["variance"].sum())
    days["night"] = by_day["variance"].first() if series.day < 24 else 0.0
    days["session"] = days["variance"] - days["night"]
    # The first and the last day may be partly seen.
    return days[never_shuts | (days.index.day_of_week < 5)].iloc[1:-1].copy()


def losses(days: pd.DataFrame, forecasts: pd.DataFrame) -> dict[str, float]:
    at = slice(len(days) // 2, len(days) - LONG)
    made = {name: column.to_numpy()[at] for name, column in forecasts.items()}
    found = {"days": len(made["day"])}
    for name, risk, span in (("day", "value_at_risk", 1), ("month", "month_value_at_risk", LONG)):
        variance, change = (ahead(days[k].to_numpy(), span)[at] for k in ("variance", "return"))
        found[name] = 100 * np.mean(variance / made[name] + np.log(made[name]))
        if risk in made:
            found[f"{name}_breaches"] = np.sum(-change > made[risk])
    next_return = ahead(days["return"].to_numpy(), 1)[at]
    return found | {"tail": tail_loss(next_return, made["value_at_risk"])}


def _best(table: pd.DataFrame, *models: str) -> pd.DataFrame:
    """Each series' least loss among these models, or among all the rivals."""
    names = table.index.get_level_values("model")
    chosen = names.isin(models) if models else names != "filter"
    return table[chosen].groupby(["market", "series"], sort=False).min()


def _margins(table: pd.DataFrame, *models: str) -> pd.DataFrame:
    return (_best(table, "filter") - _best(table, *models))[["day", "month"]]


def variance_rows(table: pd.DataFrame) -> Iterator[tuple[str, ...]]:
    yield (
        "Market",
        "Next day, beside GARCH",
        "Next day, beside the strongest",
        "Series won",
        "Next month, beside GARCH",
        "Next month, beside the strongest",
        "Series won",
    )
    garch, strongest = _margins(table, "GARCH", "GJR"), _margins(table)
    for name in (*market.CLASSES, None):
        cells = []
        for span in ("day", "month"):
            pair = [
                margins[span].loc[[name] if name else slice(None)] for margins in (garch, strongest)
            ]
            cells += [f"{each.groupby('market').mean().mean():+z.1f}" for each in pair]
            cells.append(f"{(pair[1] < 0).sum()} of {len(pair[1])}")
        yield market.TITLES.get(name, "Mean of the nine"), *cells


def risk_rows(table: pd.DataFrame) -> Iterator[tuple[str, ...]]:
    yield (
        "Market",
        "Next-day VaR breached",
        "Next-month VaR breached",
        "Tail loss over GARCH's",
        "Tail loss over the strongest's",
    )
    ours = _best(table, "filter")
    ratios = [ours["tail"] / _best(table, *models)["tail"] for models in (("GARCH", "GJR"), ())]
    for name, title in market.TITLES.items():
        totals = ours.loc[name].sum()
        shares = (f"{totals[f'{span}_breaches'] / totals['days']:.2%}" for span in ("day", "month"))
        yield title, *shares, *(f"{ratio[name].mean():.3f}" for ratio in ratios)


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    garch, strongest = _margins(table, "GARCH", "GJR"), _margins(table)
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    places = {name: place for place, name in enumerate(market.CLASSES)}
    for axes, span in zip(panels, ("day", "month"), strict=True):
        for margins, shift, colour, label in (
            (garch, -0.2, "#b8c2cc", "Beside GARCH"),
            (strongest, 0.2, "#3b7dbf", "Beside the strongest rival"),
        ):
            means = margins[span].groupby("market").mean()
            axes.barh(means.index.map(places) + shift, means, 0.38, color=colour, label=label)
        each = strongest[span]
        rows = each.index.get_level_values("market").map(places) + 0.2
        axes.plot(each, rows, "o", ms=3, color="#14202b", label="One series, beside its strongest")
        for (name, label), margin in each[each > _NAMED_LOSS].items():
            axes.text(margin, places[name], label.split()[-1], ha="center", fontsize=8)
        axes.axvline(0, color="#14202b", linewidth=0.8)
        axes.set_title(f"Variance of the next {span}")
        axes.set_xlabel("The filter's loss less the rival's (100 \N{MULTIPLICATION SIGN} QLIKE)")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(list(places.values()), market.TITLES.values())
    panels[0].invert_yaxis()
    figure.suptitle("Left of zero, the filter forecasts better")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)
