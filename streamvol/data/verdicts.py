"""What can become of a bar, and the words for each refusal."""

from collections import Counter
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import LARGEST_LEVEL, Bars, format_time

MAX_REVISIONS = 1000

ABSOLUTE_ADVICE = (
    'for a yield, a spread or another series that can reach zero, set changes = "absolute" '
    "(as a flag, --changes absolute)"
)

Verdicts = NDArray[np.int8]


class Verdict(IntEnum):
    """What became of a bar. From DUPLICATE on it was refused, and the name is the reason."""

    ACCEPTED = 0
    CORRECTED = 1
    DUPLICATE = 2
    SUPERSEDED = 3
    LATE = 4
    BAD_PRICE = 5
    TOO_MANY_REVISIONS = 6
    TOO_MANY_SERIES = 7
    BAD_INTERVAL = 8
    FEWER_PARTS = 9
    BAD_NUMBER = 10
    OUTSIDE_HOURS = 11  # Only for a bar with a split. Any other is left out with no fault.


_EXPLANATIONS = {
    Verdict.DUPLICATE: "repeats a bar that is held",
    Verdict.SUPERSEDED: "repeats a version that has since been corrected",
    Verdict.LATE: "is too far behind the series' latest bar",
    Verdict.BAD_PRICE: "has the close {close}, and a log return needs prices above zero",
    Verdict.BAD_NUMBER: "is a quote with a side that is not above zero, and so has no mid",
    Verdict.TOO_MANY_REVISIONS: f"has been corrected {MAX_REVISIONS} times, which is the limit",
    Verdict.TOO_MANY_SERIES: "would start a series past the limit on their number",
    Verdict.BAD_INTERVAL: "cannot be built into the intervals of its resample setting",
    Verdict.FEWER_PARTS: "was built from less than the bar that is held",
    Verdict.OUTSIDE_HOURS: "is outside the regular hours; give its split on the next bar in them",
}


class Refusal(NamedTuple):
    row: int  # Its place in the batch.
    reason: str
    detail: str


def refusals(bars: Bars, verdicts: Verdicts) -> Iterator[Refusal]:
    """Yield each refused bar, with its reason in words."""
    for row in np.flatnonzero(verdicts > Verdict.CORRECTED).tolist():
        series, time, close = bars.rows[row].item()[:3]
        verdict, key = Verdict(verdicts[row]), bars.keys[series]
        why = _EXPLANATIONS[verdict].format(close=close)
        if verdict == Verdict.BAD_PRICE and not abs(close) < LARGEST_LEVEL:
            why = f"has the close {close}, which is not a number of a size that can be used"
        elif verdict in (Verdict.BAD_PRICE, Verdict.BAD_NUMBER):
            why += f"; {ABSOLUTE_ADVICE}"
        detail = f"{key.symbol} {key.interval} at {format_time(time)} {why}"
        yield Refusal(row, verdict.name.lower(), detail)


def refused_for_sign(bars: Bars, verdicts: Verdicts) -> Counter[str]:
    """Count each symbol's rows that were refused only for being zero or negative."""
    rows = bars.rows[np.isin(verdicts, (Verdict.BAD_PRICE, Verdict.BAD_NUMBER))]
    rows = rows[(rows["close"] <= 0) & (rows["close"] > -LARGEST_LEVEL)]
    return Counter(bars.keys[series].symbol for series in rows["series"].tolist())
