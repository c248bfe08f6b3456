"""Where each estimate of a result stands in its row of values. Nothing else counts columns."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from streamvol.engine.bars import Records

SEARCH_FIELDS = ("m", "y_hat", "sigma_hat", "y_smooth")
FILTER_FIELDS = ("filter_sigma", "filter_sigma_lo", "filter_sigma_hi", "filter_sigma_annual")
# These come once for each horizon.
FORECAST_FIELDS = ("sigma", "abs_return")
RISK_FIELDS = ("filter_variance", "filter_value_at_risk", "filter_expected_shortfall")


class ResultLayout:
    """The columns of a row of values, by name. Get one from `layout_for`."""

    def __init__(self, horizons: tuple[int, ...]) -> None:
        self.horizons = horizons
        self.columns = (
            *SEARCH_FIELDS,
            *(_column(name, h) for h in horizons for name in FORECAST_FIELDS),
            *FILTER_FIELDS,
            *(_column(name, h) for h in horizons for name in RISK_FIELDS),
        )
        self.place = {name: place for place, name in enumerate(self.columns)}
        # For kernels: records whose fields hold places. One for the bar, and one for each horizon.
        self.of_bar = self._records(SEARCH_FIELDS + FILTER_FIELDS, [None])
        self.of_horizons = self._records(FORECAST_FIELDS + RISK_FIELDS, horizons)

    def places(self, fields: Iterable[str], horizon: int | None = None) -> tuple[int, ...]:
        return tuple(self.place[_column(name, horizon)] for name in fields)

    def stored(self) -> Any:
        """What `stored_layout` makes this layout from, in plain values."""
        return self.horizons

    def _records(self, fields: Sequence[str], horizons: Iterable[int | None]) -> Records:
        return np.array([self.places(fields, h) for h in horizons], [(n, "<i8") for n in fields])


@cache
def layout_for(horizons: tuple[int, ...]) -> ResultLayout:
    return ResultLayout(horizons)


def stored_layout(stored: Any) -> ResultLayout:
    return layout_for(tuple(stored))


def layout_of_columns(names: Iterable[str]) -> ResultLayout:
    """The layout of a table that has these columns, among others."""
    endings = (name.removeprefix(f"{FORECAST_FIELDS[0]}_h") for name in names)
    return layout_for(tuple(int(ending) for ending in endings if ending.isdecimal()))


def _column(field: str, horizon: int | None) -> str:
    return field if horizon is None else f"{field}_h{horizon}"
