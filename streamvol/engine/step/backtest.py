"""Each return against what was forecast for it. Nothing else decides or counts a breach."""

import math

import numpy as np

from streamvol.data.results import BREACH, CHECKED
from streamvol.data.zones import BASEL_TESTS
from streamvol.model.filter.tails import LONG
from streamvol.model.jit import Record, inner

# It stands apart from the filter's state, so that undoing a bad price erases no test.
BACKTEST = np.dtype(
    [
        ("variance", "<f8"),  # What was published for the next bar.
        ("tests", "<i8"),  # Since the series began.
        ("breaches", "<i8"),  # Among the last `BASEL_TESTS`.
        ("breached", "u1", (8 * math.ceil(BASEL_TESTS / 64),)),  # A ring, with a bit for each.
    ]
)


@inner
def score_return(backtest: Record, belief: Record, move: Record, row: Record) -> None:
    """Give a traded bar its surprise, and test it, before the filter has learned from it."""
    if move["checked"]:
        is_breach = -move["change"] > belief["losses"]["limit"][LONG]
        row["flags"] |= CHECKED | BREACH * is_breach
        _count_test(backtest, 1 if is_breach else 0)
    if move["checked"] and backtest["variance"]:
        deviation = math.sqrt(backtest["variance"])
    else:  # Nothing was published for this span, so an ordinary bar's forecast is scaled to it.
        scale = move["scale"] * move["weekday"]
        deviation = scale * math.sqrt(belief["variance"] * belief["correction"])
    row["surprise"] = move["change"] / deviation


@inner
def write_backtest(backtest: Record, row: Record) -> None:
    row["tests"], row["breaches"] = min(backtest["tests"], BASEL_TESTS), backtest["breaches"]


@inner
def _count_test(backtest: Record, breach: int) -> None:
    byte, bit = divmod(backtest["tests"] % BASEL_TESTS, 8)
    bits = np.int64(backtest["breached"][byte])
    backtest["tests"] += 1
    backtest["breaches"] += breach - (bits >> bit & 1)
    backtest["breached"][byte] = bits & ~(1 << bit) | breach << bit
