"""What can become of a bar, and the words for each refusal."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Bars, format_time

MAX_REVISIONS = 1000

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


_EXPLANATIONS = {
    Verdict.DUPLICATE: "repeats a bar that is held",
    Verdict.SUPERSEDED: "repeats a version that has since been corrected",
    Verdict.LATE: "is too far behind the series' latest bar",
    Verdict.BAD_PRICE: "has the close {close}, and a log return needs prices above zero",
    Verdict.TOO_MANY_REVISIONS: f"has been corrected {MAX_REVISIONS} times, which is the limit",
    Verdict.TOO_MANY_SERIES: "would start a series past the limit on their number",
    Verdict.BAD_INTERVAL: "cannot be built into the intervals of its resample setting",
    Verdict.FEWER_PARTS: "was built from less than the bar that is held",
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
        detail = f"{key.symbol} {key.interval} at {format_time(time)} {why}"
        yield Refusal(row, verdict.name.lower(), detail)
