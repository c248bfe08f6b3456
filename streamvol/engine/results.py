"""A batch of results, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import BAR, Bars, Records, SeriesKey, to_datetime
from streamvol.engine.message import SCHEMA, FilterEstimate, Forecast, Result, RiskForecast

# Bit i of a row's `marks` is FLAGS[i]. The bits are stored, so new flags go at the end.
FLAGS = ("gap", "suspect", "flat", "coarse")
GAP, SUSPECT, FLAT, COARSE = (1 << bit for bit in range(len(FLAGS)))
# These marks are not flags. BREACH: the loss passed the one-bar value at risk published before.
WARMING, BREACH, CHECKED = 1 << 32, 1 << 33, 1 << 34
FLAG_BITS = WARMING - 1

RESULT = np.dtype([*BAR.descr, ("seq", "<i8"), ("revision", "<i8"), ("marks", "<i8")])

# A row of values: these, each horizon's pair, the filter's four, each horizon's three.
_SEARCH_COLUMNS = ("m", "y_hat", "sigma_hat", "y_smooth")
_FILTER_COLUMNS = ("sigma", "sigma_lo", "sigma_hi", "sigma_annual")
_RISK_COLUMNS = ("variance", "value_at_risk", "expected_shortfall")
M, Y_HAT, SIGMA_HAT, Y_SMOOTH, FIRST_FORECAST = range(len(_SEARCH_COLUMNS) + 1)


@cache
def value_columns(horizons: tuple[int, ...]) -> tuple[str, ...]:
    return (
        *_SEARCH_COLUMNS,
        *(f"{name}_h{h}" for h in horizons for name in ("sigma", "abs_return")),
        *(f"filter_{name}" for name in _FILTER_COLUMNS),
        *(f"filter_{name}_h{h}" for h in horizons for name in _RISK_COLUMNS),
    )


def first_filter_column(horizons: Sequence[int]) -> int:
    return FIRST_FORECAST + 2 * len(horizons)


def flag_names(marks: int) -> list[str]:
    return [name for bit, name in enumerate(FLAGS) if marks >> bit & 1]


@dataclass(frozen=True, slots=True)
class Results:
    """Rows of `RESULT` in the bars' order, each with a row of `value_columns` (NaN if warming)."""

    keys: Sequence[SeriesKey]
    horizons: tuple[int, ...]
    rows: Records
    values: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Results":
        return Results(self.keys, self.horizons, self.rows[which], self.values[which])

    def of_series(self, key: SeriesKey) -> "Results":
        return self[self.rows["series"] == (self.keys.index(key) if key in self.keys else -1)]

    def bars(self) -> Bars:
        """The bars that gave these results."""
        return Bars.from_columns(self.keys, **{name: self.rows[name] for name in BAR.names or ()})

    def column(self, name: str) -> NDArray[np.float64]:
        return self.values[:, value_columns(self.horizons).index(name)]

    def messages(self) -> list[Result]:
        split = first_filter_column(self.horizons)
        risks = split + len(_FILTER_COLUMNS)
        places = [(h, FIRST_FORECAST + 2 * i, risks + 3 * i) for i, h in enumerate(self.horizons)]
        messages = []
        for row, v in zip(self.rows.tolist(), self.values.tolist(), strict=True):
            series, time, close, _, _, _, _, seq, revision, marks = row
            if marks & WARMING:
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
                "warming" if marks & WARMING else "ok",
                flag_names(marks) if marks & FLAG_BITS else [],
                v[M],
                v[Y_HAT],
                v[SIGMA_HAT],
                v[Y_SMOOTH],
                [Forecast(h, v[at], v[at + 1]) for h, at, _ in places],
                FilterEstimate(
                    v[split],
                    v[split + 1],
                    v[split + 2],
                    v[split + 3],
                    [RiskForecast(h, v[at], v[at + 1], v[at + 2]) for h, _, at in places],
                ),
            )
            messages.append(message)
        return messages
