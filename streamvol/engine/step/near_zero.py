"""Noticing a series of log returns whose volatility is huge only because it is near zero."""

from streamvol.data.results import NEAR_ZERO
from streamvol.model.jit import Record, inner

# Sources for all constants: docs/background/filter.md, "Constants".
_LEVEL_DAYS = 250
_LOW_SHARE = 1 / 3  # Of the usual close.
_WILD_DEVIATION = 0.2  # In a day.
_LEAST_WILD_VARIANCE = 0.5  # Summed over such bars. A crash is as wild, but not for so long.


@inner
def watch_level(state: Record, row: Record) -> None:
    """Learn the usual close, and mark a bar of a wild spell far below it."""
    clock, belief, close = state["clock"], state["filter"], row["close"]
    usual = state["usual_close"] or close
    share = min(max(1 / row["seq"], clock["days_per_bar"] / _LEVEL_DAYS), 1.0)
    state["usual_close"] = usual + share * (close - usual)
    daily_variance = belief["variance"] * belief["correction"] * clock["day_weight"]
    if state["published"] and close < _LOW_SHARE * usual and daily_variance > _WILD_DEVIATION**2:
        state["wild_variance"] += daily_variance * clock["days_per_bar"]
        if state["wild_variance"] > _LEAST_WILD_VARIANCE:
            row["flags"] |= NEAR_ZERO
    state["wild_variance"] *= 1 - share
