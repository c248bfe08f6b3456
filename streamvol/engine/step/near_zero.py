"""Noticing a series of log returns whose volatility is huge only because it is near zero."""

from streamvol.data.results import NEAR_ZERO
from streamvol.model.jit import Record, inner

# Sources for all constants: docs/filter.md, "Constants".
_LEVEL_DAYS = 250
_LOW_SHARE = 1 / 3  # Of the usual close. A crash is as volatile, but seldom so deep.
_WILD_DEVIATION = 0.2  # In a day.


@inner
def watch_level(state: Record, row: Record) -> None:
    """Learn the usual close, and mark a bar that is far below it at a wild volatility."""
    clock, belief, close = state["clock"], state["filter"], row["close"]
    usual = state["usual_close"] or close
    share = min(max(1 / row["seq"], clock["days_per_bar"] / _LEVEL_DAYS), 1.0)
    state["usual_close"] = usual + share * (close - usual)
    daily_variance = belief["variance"] * belief["correction"] * clock["day_weight"]
    if state["published"] and close < _LOW_SHARE * usual and daily_variance > _WILD_DEVIATION**2:
        row["flags"] |= NEAR_ZERO
