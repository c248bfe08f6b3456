"""Each series' last bars, in a ring of two periods. Bar `seq` is at (seq - 1) modulo its length."""

import numpy as np

from streamvol.data.bars import PRICE_FIELDS, SPLIT_FIELD, Records
from streamvol.data.results import VERSION_FIELDS
from streamvol.engine.series.same_bar import is_same_time, may_be_same_day, repeats_prices
from streamvol.engine.sessions.calendars import SPAN_FIELDS
from streamvol.model.forecast import SMOOTHING
from streamvol.model.jit import Record, inner

# Fields are only added at the end, with 0 as their default, as in `BAR`.
HELD = np.dtype(
    [("time", "<i8"), *((name, "<f8") for name in PRICE_FIELDS), *VERSION_FIELDS, SPLIT_FIELD]
)
HELD_FIELDS = HELD.names or ()

# `seq` is the latest bar's. Nothing is known of the bars up to `origin` but the state after them.
# `saved` is the newer snapshot's seq when the older half of the ring was last saved, or -1.
HEAD = np.dtype(
    [(name, "<i8") for name in ("seq", "origin", "length", "saved", "absolute", *SPAN_FIELDS)]
)

# A result's smoothed estimate needs the searches of this many bars before it.
SEARCH_MARGIN = SMOOTHING - 1

_SHORTEST_PERIOD = 16


def period_for(revise_bars: int) -> int:
    return max(revise_bars + SEARCH_MARGIN + 1, _SHORTEST_PERIOD)


@inner
def snapshot_seqs(seq: int, origin: int, period: int) -> tuple[int, int]:
    """Give the bars after which the older and the newer snapshot were taken."""
    newer = seq // period * period
    return max(newer - period, origin), max(newer, origin)


@inner
def first_changeable(head: Record, period: int) -> int:
    """Give the earliest seq that a bar can be given, by insertion or correction."""
    older, _ = snapshot_seqs(head["seq"], head["origin"], period)
    return int(min(older + SEARCH_MARGIN + 1, head["seq"])) if older else 1


@inner
def find(bar: Record, head: Record, recent: Records, days: Records) -> tuple[int, bool]:
    """Give the seq that a bar has or would take, and whether it is held. Seq 0 is too old."""
    size, last, length, time = len(recent), head["seq"], head["length"], bar["time"]
    older, _ = snapshot_seqs(last, head["origin"], size // 2)
    if last == older or time >= recent[(last - 1) % size]["time"] + length:
        return last + 1, False

    days = days[head["first_day"] : head["days_end"]]
    after, high = older + 1, last + 1  # Becomes the first bar that is later.
    while after < high:
        middle = (after + high) // 2
        if recent[(middle - 1) % size]["time"] > time:
            high = middle
        else:
            after = middle + 1

    same, best = 0, 0
    for seq in range(max(after - 1, older + 1), min(after, last) + 1):
        held = recent[(seq - 1) % size]
        evidence = 1 if is_same_time(time, held["time"], length, days) else 0
        may_be_same = evidence or may_be_same_day(time, held["time"], length, days)
        if may_be_same and repeats_prices(bar, held):
            evidence += 2
        if time == held["time"]:
            evidence = 4
        if evidence > best:
            same, best = seq, evidence
    if same:
        return same, True
    return (0 if older and after == older + 1 else after), False


@inner
def hold(recent: Records, row: Record) -> None:
    held = recent[(row["seq"] - 1) % len(recent)]
    held["time"], held["close"], held["open"] = row["time"], row["close"], row["open"]
    held["high"], held["low"], held["volume"] = row["high"], row["low"], row["volume"]
    held["revision"], held["tags"], held["source"] = row["revision"], row["tags"], row["source"]
    held["split"] = row["split"]
