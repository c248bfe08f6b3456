"""A book's published results from a state folder, running or not, as flat tables."""

from collections.abc import Iterator
from contextlib import closing
from itertools import batched
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.common.text import counted, quoted, suggestion
from streamvol.data.bars import LATEST_TIME
from streamvol.data.book_message import BookForecast, BookResult, risk_column
from streamvol.store.book_results import BookResults, PackedResult
from streamvol.store.database import Database
from streamvol.store.final_results import Selection

_ROWS_AT_ONCE = 1_000
_TIME, _TEXT, _NUMBER = pa.timestamp("us", "UTC"), pa.string(), pa.float64()
_FIRST_COLUMNS = {
    "book": _TEXT,
    "interval": _TEXT,
    "time": _TIME,
    "end": _TIME,
    "status": _TEXT,
    "flags": _TEXT,
    "gross": _NUMBER,
    "net": _NUMBER,
    "pnl": _NUMBER,
    "breach": pa.bool_(),
}
_LAST_COLUMNS = {
    "backtest_tests": pa.int64(),
    "backtest_breaches": pa.int64(),
    "backtest_zone": _TEXT,
    "limit": _NUMBER,
    "missing": _TEXT,
    "positions": _TEXT,
    "revision": pa.int64(),
    "published_at": _TIME,
}


class _Forecasts(msgspec.Struct):
    forecasts: list[BookForecast]


class BookExport:
    """Each row in its last revision, oldest first."""

    def __init__(self, folder: Path, book: str, selection: Selection) -> None:
        with closing(Database(folder, snapshot=True)) as database:
            stored = BookResults(database)
            if book not in (known := stored.books()):
                advice = suggestion(book, known) if known else "it has none"
                raise InputError(f"{folder} has no book {quoted(book)}; {advice}")
            self._packed = _read(stored, book, selection)[::-1]
        self.rows = len(self._packed)
        # The horizons and the levels may have changed on the way.
        decoded = (msgspec.json.decode(each.payload(), type=_Forecasts) for each in self._packed)
        risks = {name: _NUMBER for each in decoded for name in _risks(each.forecasts)}
        self.schema = pa.schema(_FIRST_COLUMNS | risks | _LAST_COLUMNS)

    def summary(self) -> str:
        return counted(self.rows, "result")

    def tables(self) -> Iterator[pa.Table]:
        for some in batched(self._packed, _ROWS_AT_ONCE, strict=False):
            yield pa.Table.from_pylist(list(map(_row, some)), self.schema)


def _read(stored: BookResults, book: str, selection: Selection) -> list[PackedResult]:
    found, before = list[PackedResult](), LATEST_TIME + 1
    as_of = LATEST_TIME if selection.as_of is None else selection.as_of
    while page := stored.page(book, before, _ROWS_AT_ONCE, selection.period, as_of):
        if selection.latest:
            return page[:1]
        found += page
        before = page[-1].key
    return found


def _row(packed: PackedResult) -> dict[str, Any]:
    result = msgspec.json.decode(packed.payload(), type=BookResult)
    backtest = {f"backtest_{name}": value for name, value in result.backtest.to_dict().items()}
    return {
        **msgspec.structs.asdict(result),
        **_risks(result.forecasts),
        **backtest,
        "flags": ",".join(result.flags),
        "missing": msgspec.json.encode(result.missing).decode(),
        "positions": msgspec.json.encode(result.positions).decode(),
        "published_at": packed.published_at,
    }


def _risks(forecasts: list[BookForecast]) -> dict[str, float | None]:
    found = {}
    for forecast in forecasts:
        for name in (
            "variance",
            "value_at_risk",
            "expected_shortfall",
            "undiversified_value_at_risk",
        ):
            found[risk_column(name, forecast.h)] = forecast[name]
    for forecast in forecasts:
        for risk in forecast.risk:
            for name in "value_at_risk", "expected_shortfall":
                found[risk_column(name, forecast.h, risk.level)] = risk[name]
    return found
