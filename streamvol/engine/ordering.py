"""Which bars count: the rules for repeats, corrections, late bars and impossible prices."""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import Bars, Records, format_time
from streamvol.engine.results import RESULT
from streamvol.model.jit import kernel

MAX_REVISIONS = 1000

# A series' latest bar. `close` is that of revision 0.
LATEST = np.dtype([("time", "<i8"), ("close", "<f8"), ("seq", "<i8")])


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


_EXPLANATIONS = {
    Verdict.DUPLICATE: "repeats the latest bar",
    Verdict.SUPERSEDED: "repeats a close that has since been corrected",
    Verdict.LATE: "is older than the series' latest bar",
    Verdict.BAD_PRICE: "has the close {close}, and a log return needs prices above zero",
    Verdict.TOO_MANY_REVISIONS: f"has been corrected {MAX_REVISIONS} times, which is the limit",
    Verdict.TOO_MANY_SERIES: "would start a series past the limit on their number",
}


class Refusal(NamedTuple):
    row: int  # Its place in the batch.
    reason: str
    detail: str


class Revisions(NamedTuple):
    """The closes that corrected a series' bar, in order."""

    time: int
    closes: list[float]


def admit(
    bars: Records,
    slots: NDArray[np.int64],
    latest: Records,
    revisions: dict[int, Revisions] | None,
) -> tuple[Records, NDArray[np.int8]]:
    """The result rows to fill, and each bar's verdict. Corrections need `revisions`."""
    rows, verdicts = np.empty(len(bars), RESULT), np.empty(len(bars), np.int8)
    kept, contested = _sort_out(bars, slots, latest, rows, verdicts)
    rows = rows[:kept]
    if not contested:
        return rows, verdicts

    # Few bars come twice, so the rest of the rules need no compiling.
    origins = np.flatnonzero(verdicts <= Verdict.CORRECTED)
    for place in np.flatnonzero(verdicts[origins] == Verdict.CORRECTED):
        verdicts[origins[place]] = _revise(rows[place], revisions)
    return rows[verdicts[origins] <= Verdict.CORRECTED], verdicts


def _revise(row: np.void, revisions: dict[int, Revisions] | None) -> Verdict:
    """Judge a bar at the latest bar's time. Its `revision` says whether its close is a new one."""
    if revisions is None:
        return Verdict.DUPLICATE
    slot, time, close = int(row["series"]), int(row["time"]), float(row["close"])
    known = revisions.get(slot)
    closes = known.closes if known and known.time == time else []
    if not row["revision"]:
        return Verdict.SUPERSEDED if closes else Verdict.DUPLICATE
    if close in closes:
        return Verdict.DUPLICATE if close == closes[-1] else Verdict.SUPERSEDED
    if len(closes) == MAX_REVISIONS:
        return Verdict.TOO_MANY_REVISIONS
    revisions[slot] = Revisions(time, [*closes, close])
    row["revision"] = len(closes) + 1
    return Verdict.CORRECTED


@kernel
def _sort_out(
    bars: Records,
    slots: NDArray[np.int64],
    latest: Records,
    rows: Records,
    verdicts: NDArray[np.int8],
) -> tuple[int, int]:
    kept = contested = 0
    for i in range(len(bars)):
        bar, slot = bars[i], slots[bars[i]["series"]]
        if not 0 < bar["close"] < math.inf:
            verdicts[i] = Verdict.BAD_PRICE.value
            continue
        if slot < 0:
            verdicts[i] = Verdict.TOO_MANY_SERIES.value
            continue
        last = latest[slot]
        if last["seq"] == 0 or bar["time"] > last["time"]:
            verdicts[i] = Verdict.ACCEPTED.value
            last["time"], last["close"] = bar["time"], bar["close"]
            last["seq"] += 1
        elif bar["time"] == last["time"]:
            verdicts[i] = Verdict.CORRECTED.value
            contested += 1
        else:
            verdicts[i] = Verdict.LATE.value
            continue
        row = rows[kept]
        row["series"], row["time"], row["close"] = slot, bar["time"], bar["close"]
        row["open"], row["high"], row["low"] = bar["open"], bar["high"], bar["low"]
        row["volume"], row["seq"], row["flags"] = bar["volume"], last["seq"], 0
        row["revision"] = bar["close"] != last["close"]
        kept += 1
    return kept, contested


def refusals(bars: Bars, verdicts: NDArray[np.int8]) -> Iterator[Refusal]:
    """Each refused bar, with its reason in words."""
    for row in np.flatnonzero(verdicts > Verdict.CORRECTED).tolist():
        series, time, close = bars.rows[row].item()[:3]
        verdict, key = Verdict(verdicts[row]), bars.keys[series]
        why = _EXPLANATIONS[verdict].format(close=close)
        detail = f"{key.symbol} {key.interval} at {format_time(time)} {why}"
        yield Refusal(row, verdict.name.lower(), detail)
