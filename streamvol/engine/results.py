"""A batch of results, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import BAR, Bars, Records, SeriesKey, to_datetime
from streamvol.engine.layout import (
    FILTER_FIELDS,
    FORECAST_FIELDS,
    RISK_FIELDS,
    SEARCH_FIELDS,
    ResultLayout,
)
from streamvol.engine.message import SCHEMA, FilterEstimate, Forecast, Result, RiskForecast

# Bit i of a row's `flags` is FLAGS[i]. The bits are stored, so new flags go at the end.
FLAGS = ("gap", "suspect", "flat", "coarse")
GAP, SUSPECT, FLAT, COARSE = (1 << bit for bit in range(len(FLAGS)))
# These bits stay inside. BREACH: the loss passed the one-bar value at risk published before.
WARMING, BREACH, CHECKED = 1 << 32, 1 << 33, 1 << 34
FLAG_BITS = WARMING - 1

RESULT = np.dtype([*BAR.descr, ("seq", "<i8"), ("revision", "<i8"), ("flags", "<i8")])


def flag_names(flags: int) -> list[str]:
    return [name for bit, name in enumerate(FLAGS) if flags >> bit & 1]


@dataclass(frozen=True, slots=True)
class Results:
    """Rows of `RESULT` in the bars' order, each with a row of values (NaN if warming)."""

    keys: Sequence[SeriesKey]
    layout: ResultLayout
    rows: Records
    values: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Results":
        return Results(self.keys, self.layout, self.rows[which], self.values[which])

    def of_series(self, key: SeriesKey) -> "Results":
        return self[self.rows["series"] == (self.keys.index(key) if key in self.keys else -1)]

    def bars(self) -> Bars:
        """The bars that gave these results."""
        return Bars.from_columns(self.keys, **{name: self.rows[name] for name in BAR.names or ()})

    def column(self, name: str) -> NDArray[np.float64]:
        return self.values[:, self.layout.place[name]]

    def messages(self) -> list[Result]:
        (m, y_hat, sigma_hat, y_smooth), (sigma, low, high, annual), paper, risks = _places(
            self.layout
        )
        messages = []
        for row, v in zip(self.rows.tolist(), self.values.tolist(), strict=True):
            series, time, close, _, _, _, _, seq, revision, flags = row
            if flags & WARMING:
                v = [None] * len(v)
            symbol, interval = self.keys[series]
            message = Result(
                SCHEMA,
                symbol,
                interval,
                to_datetime(time),
                seq,
                revision,
                close,
                "warming" if flags & WARMING else "ok",
                flag_names(flags) if flags & FLAG_BITS else [],
                v[m],
                v[y_hat],
                v[sigma_hat],
                v[y_smooth],
                [Forecast(h, v[ahead], v[size]) for h, ahead, size in paper],
                FilterEstimate(
                    v[sigma],
                    v[low],
                    v[high],
                    v[annual],
                    [RiskForecast(h, v[variance], v[var], v[es]) for h, variance, var, es in risks],
                ),
            )
            messages.append(message)
        return messages


@cache
def _places(layout: ResultLayout) -> tuple[Any, ...]:
    """Looked up once, since a message is made for every live bar."""
    return (
        layout.places(SEARCH_FIELDS),
        layout.places(FILTER_FIELDS),
        [(h, *layout.places(FORECAST_FIELDS, h)) for h in layout.horizons],
        [(h, *layout.places(RISK_FIELDS, h)) for h in layout.horizons],
    )
