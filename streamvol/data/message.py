"""One result, as it is published and as Python callers get it."""

import math
from datetime import datetime
from html import escape
from typing import Any, Literal

import msgspec

from streamvol.common.text import printable
from streamvol.data.zones import Zone

SCHEMA = 1

Side = Literal["long", "short"]
Changes = Literal["log", "absolute"]

_LARGEST_EXPONENT = 709  # Past it, exp overflows.


def level_column(field: str, horizon: int, side: str, level: float) -> str:
    """The flat name of a field of `LevelRisk`."""
    return f"{field}_h{horizon}_{side}_{100 * level:g}".replace(".", "_")


def share_lost(loss: float | None, side: Side = "long") -> float | None:
    """Turn a loss in log returns into a share of the position's value, as people are shown it."""
    if loss is None:
        return None
    if side == "long":
        return -math.expm1(-loss)
    return math.inf if loss > _LARGEST_EXPONENT else math.expm1(loss)


def shown_size(size: float, changes: Changes, percent: str = "") -> str:
    """Show a volatility to a person: in the series' own points, or as a percentage.

    `percent` is the format of the latter's number, which by default has four digits.
    """
    if changes == "absolute":
        return f"{size:,.0f} pts" if 1e4 <= size < 1e12 else f"{size:,.4g} pts"
    return f"{100 * size:{percent or '.4g'}}%"


def shown_loss(loss: float, changes: Changes, percent: str = "", side: Side = "long") -> str:
    """Show a loss to a person: in the series' own points, or as a share of the position."""
    size = loss if changes == "absolute" else share_lost(loss, side)
    return shown_size(size or 0.0, changes, percent)


class Fields(msgspec.Struct, gc=False):
    """Fields read as attributes, or by name as in the JSON."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.__struct_fields__:
            raise KeyError(name)
        return getattr(self, name)

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, as plain Python values."""
        fields: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return fields


class Forecast(Fields):
    """The paper's forecast for the bar `h` ahead."""

    h: int
    sigma: float | None
    abs_return: float | None


class LevelRisk(Fields):
    """The losses of a long or a short position at one of the `levels` asked for."""

    level: float
    side: Side
    value_at_risk: float | None
    expected_shortfall: float | None


class RiskForecast(Fields, omit_defaults=True):
    """The filter's forecast for the sum of the next `h` changes. Losses are positive."""

    h: int
    variance: float | None
    value_at_risk: float | None
    expected_shortfall: float | None
    risk: list[LevelRisk] = msgspec.field(default_factory=list)
    # With a plain default, a null would be left out of the JSON as an empty `risk` is.
    volatility_annual: float | None = msgspec.field(default_factory=lambda: None)


class FilterEstimate(Fields):
    """The posterior median of this bar's volatility, its 90% interval, and forecasts."""

    sigma: float | None
    sigma_lo: float | None
    sigma_hi: float | None
    sigma_annual: float | None
    forecasts: list[RiskForecast]
    sigma_annual_adjusted: float | None = None


class Backtest(Fields):
    """How the one-bar 99% value at risk of a long position has held, over its last 250 tests."""

    tests: int
    breaches: int
    zone: Zone


class Result(Fields):
    """What one accepted bar gave. Estimates are null while the status is `warming`.

    Attributes:
        schema: The version of these fields.
        symbol, interval, time, close: The bar. Its time is its start, in UTC.
        seq, revision: Its number in the series, from 1, and how often its result has changed.
        status, flags: "warming" or "ok", and reasons for care, such as "gap".
        m, y_hat, sigma_hat, y_smooth, forecasts: The estimates of the paper's search.
        filter: The volatility and the risk to act on.
        end: When the bar ended, in UTC: the earliest that this result could be known.
        change, surprise: The bar's change, and that over the deviation forecast for it.
        breach: Whether the loss passed the value at risk before it. None if the bar is no test.
        backtest: The count of those tests and breaches, and Basel's zone for it.
        changes: "log" if changes, volatilities and losses are log returns, and "absolute" if
            they are in the series' own units.

    Those from `end` to `backtest` are None in a result that release 0.1 or 0.2 made.

    Example:
        >>> import streamvol
        >>> result = streamvol.Estimator(symbol="ACME").update("2024-03-08", 101.25)
        >>> result.close, result["status"], result.to_dict()["filter"]["sigma"]
        (101.25, 'warming', None)
    """

    schema: int
    symbol: str
    interval: str
    time: datetime
    seq: int
    revision: int
    close: float
    status: Literal["warming", "ok"]
    flags: list[str]
    m: float | None
    y_hat: float | None
    sigma_hat: float | None
    y_smooth: float | None
    forecasts: list[Forecast]
    filter: FilterEstimate
    end: datetime | None = None
    change: float | None = None
    surprise: float | None = None
    breach: bool | None = None
    backtest: Backtest | None = None
    changes: Changes = "log"

    def __repr__(self) -> str:
        return f"<Result {printable(f'{self.symbol} {self.interval}')}: {self._outline()}>"

    def _repr_html_(self) -> str:
        title = escape(printable(f"{self.symbol} {self.interval}: {self._outline()}"))
        rows = [
            f"<tr><td>{ahead.h}</td><td>{100 * risk.level:g}% {escape(risk.side)}</td>"
            f"<td>{self._loss(risk.value_at_risk, risk.side)}</td>"
            f"<td>{self._loss(risk.expected_shortfall, risk.side)}</td></tr>"
            for ahead in self.filter.forecasts
            for risk in (
                LevelRisk(0.99, "long", ahead.value_at_risk, ahead.expected_shortfall),
                *ahead.risk,
            )
        ]
        heads = "<th>Bars ahead</th><th>Level</th><th>Value at risk</th><th>Expected shortfall</th>"
        is_log = self.changes == "log"
        unit = "shares of the position's value" if is_log else "in the series' own points"
        table = (
            f"<table><caption>Losses are {unit}.</caption>"
            f"<thead><tr>{heads}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
        )
        return f"<p>{title}</p>{table if self.status == 'ok' else ''}"

    def _outline(self) -> str:
        time = self.time.isoformat().replace("+00:00", "Z").removesuffix("T00:00:00Z")
        parts = [f"bar {self.seq:,} at {time}", f"close {self.close:.10g}"]
        if self.status == "ok":
            annual = self.filter.sigma_annual
            size = "unknown" if annual is None else shown_size(annual, self.changes)
            parts.append(f"volatility {size} a year")
            parts += [
                f"{ahead.h}-bar 99% VaR {self._loss(ahead.value_at_risk)}"
                for ahead in self.filter.forecasts[:1]
            ]
        else:
            parts.append(self.status)
        parts += [f"revision {self.revision}"] * bool(self.revision)
        return printable(", ".join([*parts, *self.flags]))

    def _loss(self, loss: float | None, side: Side = "long") -> str:
        return "unknown" if loss is None else shown_loss(loss, self.changes, side=side)
