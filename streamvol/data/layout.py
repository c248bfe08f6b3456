"""Where each estimate of a result stands in its row of values. Nothing else counts columns."""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import chain, product
from typing import Any

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.message import Side, level_column

SEARCH_FIELDS = ("m", "y_hat", "sigma_hat", "y_smooth")
FILTER_FIELDS = ("filter_sigma", "filter_sigma_lo", "filter_sigma_hi", "filter_sigma_annual")
# These come once for each horizon.
FORECAST_FIELDS = ("sigma", "abs_return")
RISK_FIELDS = ("filter_variance", "filter_value_at_risk", "filter_expected_shortfall")
# These come for each horizon, level and side.
LEVEL_FIELDS = RISK_FIELDS[1:]
# Releases 0.1 and 0.2 had neither of these, so they come last. The first is for each horizon.
ANNUAL_FIELD, ADJUSTED_FIELD = "filter_volatility_annual", "filter_sigma_annual_adjusted"
SIDES: tuple[Side, ...] = ("long", "short")

# A column that begins so is kept for books, and only the archive has it.
BOOK_PREFIX = "book_"
# What books read for each horizon, and the field that has it already, if there is one.
_BOOK_FIELDS = {
    "variance": "filter_variance",
    "long_value_at_risk": "filter_value_at_risk",
    "long_expected_shortfall": "filter_expected_shortfall",
    "short_value_at_risk": None,
    "short_expected_shortfall": None,
}

LEVEL_DIGITS = 6


class ResultLayout:
    """The columns of a row of values, by name. Get one from `layout_for`.

    Users see the `columns`. The `stored_columns` begin with those, and add what only books read.

    Results that 0.1 or 0.2 stored have a layout that `is_legacy`. It lacks the `added_columns`, and
    their rows have no `OUTCOME_FIELDS`.
    """

    def __init__(
        self, horizons: tuple[int, ...], levels: tuple[float, ...], is_legacy: bool
    ) -> None:
        self.horizons, self.levels, self.is_legacy = horizons, levels, is_legacy
        annual, adjusted = ((), ()) if is_legacy else ((ANNUAL_FIELD,), (ADJUSTED_FIELD,))
        self.added_columns = (*(_column(name, h) for h in horizons for name in annual), *adjusted)
        by_level = [
            level_column(name, h, side, level)
            for h, level, side, name in product(horizons, levels, SIDES, LEVEL_FIELDS)
        ]
        self.columns = (
            *SEARCH_FIELDS,
            *(_column(name, h) for h in horizons for name in FORECAST_FIELDS),
            *FILTER_FIELDS,
            *(_column(name, h) for h in horizons for name in RISK_FIELDS),
            *by_level,
            *self.added_columns,
        )
        self.book_horizons = tuple(dict.fromkeys((*horizons, 1)))  # A limit is on the next bar.
        for_books = [
            [
                _column(field if field and h in horizons else BOOK_PREFIX + name, h)
                for name, field in _BOOK_FIELDS.items()
            ]
            for h in (() if is_legacy else self.book_horizons)
        ]
        self.stored_columns = tuple(dict.fromkeys(chain(self.columns, *for_books)))
        self.place = {name: place for place, name in enumerate(self.stored_columns)}
        self.width = len(self.place)
        # For kernels: records whose fields hold places. One for the bar, and one for each horizon.
        self.of_bar = self._records(SEARCH_FIELDS + FILTER_FIELDS + adjusted, [None])
        self.of_horizons = self._records(FORECAST_FIELDS + RISK_FIELDS + annual, horizons)
        self.of_levels = np.array([self.place[name] for name in by_level], np.int64).reshape(
            len(horizons), len(levels), len(SIDES), len(LEVEL_FIELDS)
        )
        self.of_books = np.array(
            [
                (h, *(self.place[name] for name in names))
                for h, names in zip(self.book_horizons, for_books, strict=False)
            ],
            [(name, "<i8") for name in ("bars", *_BOOK_FIELDS)],
        )

    def places(self, fields: Iterable[str], horizon: int | None = None) -> tuple[int, ...]:
        return tuple(self.place[_column(name, horizon)] for name in fields)

    def stored(self) -> Any:
        """What `stored_layout` makes this layout from, in plain values."""
        return {"horizons": self.horizons, "levels": self.levels, "legacy": self.is_legacy}

    def _records(self, fields: Sequence[str], horizons: Iterable[int | None]) -> Records:
        return np.array([self.places(fields, h) for h in horizons], [(n, "<i8") for n in fields])


_shared_layout = cache(ResultLayout)


def layout_for(
    horizons: tuple[int, ...], levels: tuple[float, ...] = (), is_legacy: bool = False
) -> ResultLayout:
    return _shared_layout(horizons, levels, is_legacy)


def stored_layout(stored: Any) -> ResultLayout:
    if isinstance(stored, dict):
        is_legacy = stored.get("legacy", True)
        return layout_for(tuple(stored["horizons"]), tuple(stored["levels"]), is_legacy)
    return layout_for(tuple(stored), is_legacy=True)


def layout_of_columns(names: Sequence[str]) -> ResultLayout:
    """The layout of a table that has these columns, among others."""
    endings = (name.removeprefix(f"{FORECAST_FIELDS[0]}_h") for name in names)
    horizons = tuple(int(ending) for ending in endings if ending.isdecimal())
    starts = tuple(f"{_column(LEVEL_FIELDS[0], h)}_{SIDES[0]}_" for h in horizons[:1])
    percents = (name.removeprefix(starts[0]) for name in names if name.startswith(starts))
    levels = (round(float(percent.replace("_", ".")) / 100, LEVEL_DIGITS) for percent in percents)
    return layout_for(horizons, tuple(levels), ADJUSTED_FIELD not in names)


def _column(field: str, horizon: int | None) -> str:
    return field if horizon is None else f"{field}_h{horizon}"
