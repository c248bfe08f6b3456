"""Where each series of a backfill ended, as a short table."""

import heapq
from collections.abc import Iterable, Iterator

import numpy as np

from streamvol.common.text import aligned, printable
from streamvol.data.message import Result, shown_loss, shown_size
from streamvol.data.results import Results, joined

MOST_SHOWN = 10

_WIDEST_SYMBOL = 20


class SeriesEnds:
    """The last result of each series, from the batches of one engine."""

    def __init__(self) -> None:
        self._last: list[Results] = []

    def take(self, results: Results) -> None:
        self._last = [joined([*self._last, results.last_of_each()]).last_of_each()]

    def shown(self) -> list[Result]:
        return [result for last in self._last for result in _first_by_name(last).messages()]


def first_shown(results: Iterable[Result]) -> list[Result]:
    return heapq.nsmallest(MOST_SHOWN, results, key=lambda result: (result.symbol, result.interval))


def table_lines(shown: list[Result], series: int) -> Iterator[str]:
    """`series` counts those that are not shown too."""
    horizon = min(ahead.h for ahead in shown[0].filter.forecasts)
    heads = ["Symbol", "Bar", "Latest (UTC)", "Close", "Vol/year", f"99% VaR h{horizon}"]
    yield from aligned([heads, *map(_cells, shown)], "<<<>>>")
    if series > len(shown):
        yield f"and {series - len(shown):,} more series"


def _cells(result: Result) -> list[str]:
    symbol = printable(result.symbol)
    risk = min(result.filter.forecasts, key=lambda ahead: ahead.h).value_at_risk
    annual, missing = result.filter.sigma_annual, "warming" if result.status == "warming" else "-"
    time = result.time.isoformat(" ", "seconds")[:19].removesuffix(" 00:00:00")
    return [
        symbol if len(symbol) <= _WIDEST_SYMBOL else symbol[: _WIDEST_SYMBOL - 3] + "...",
        result.interval,
        time,
        f"{result.close:,.7g}",
        missing if annual is None else shown_size(annual, result.changes, ",.1f"),
        missing if risk is None else shown_loss(risk, result.changes, ",.3f"),
    ]


def _first_by_name(last: Results) -> Results:
    keys = [last.keys[series] for series in last.rows["series"].tolist()]
    return last[np.array(heapq.nsmallest(MOST_SHOWN, range(len(keys)), key=keys.__getitem__))]
