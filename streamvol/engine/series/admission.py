"""Which bars count, and the steps that take them in.

A step is a row of `RESULT`. A bar that extends its series is one step. An older bar, or a
correction, goes back to a snapshot and is a step for every bar since.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import BAR, PRICE_FIELDS, Records, by_series
from streamvol.data.results import REPLAYED, RESTORES, RESULT, UNCHANGED, UNSEARCHED, joined_rows
from streamvol.data.verdicts import MAX_REVISIONS, Verdict
from streamvol.engine.series.same_bar import is_same_time, repeats
from streamvol.engine.series.table import SeriesTable, as_rows
from streamvol.engine.series.trail import (
    HEAD,
    HELD,
    HELD_FIELDS,
    SEARCH_MARGIN,
    find,
    first_changeable,
    hold,
    snapshot_seqs,
)
from streamvol.model.jit import Record, allocating_kernel, inner, kernel

Integers = NDArray[np.int64]
Verdicts = NDArray[np.int8]

APPEND_ONLY = -1  # As `max_behind`, it says that even the latest bar is final.

MISSING, UNUSABLE = -1, -2

_MOST_STEPS = 100_000
_NO_REVISIONS = np.zeros(0, np.int64)


def admit(
    bars: Records,
    slots: Integers,
    table: SeriesTable,
    max_behind: int,
    revisions: Integers = _NO_REVISIONS,
    trusted: bool = False,
) -> tuple[Records, Verdicts]:
    """Take bars in order of arrival, each up to `max_behind` bars behind its series' latest.

    Where many go back it takes only the first, and gives as many verdicts as it took bars.
    A `trusted` bar is never a redelivery: if it differs from the one held at all, it corrects it.
    """
    rows, verdicts = np.empty(len(bars), RESULT), np.empty(len(bars), np.int8)
    days = table.calendars.days
    fixed = (
        bars,
        slots,
        revisions,
        table.heads,
        table.trails,
        days,
        max_behind,
        trusted,
        rows,
        verdicts,
    )
    steps, place, kept, going_back = [], 0, 0, 0
    while True:
        before = kept
        place, kept, seq, is_held = _append(*fixed, place, kept)
        steps.append(rows[before:kept])
        if place == len(bars) or going_back * table.period > _MOST_STEPS:
            return joined_rows(steps), verdicts[:place]
        going_back += 1
        # Few bars come out of order, so the rest of the rules need no compiling.
        bar, slot = bars[place : place + 1], int(slots[bars[place]["series"]])
        if not is_held:
            verdicts[place] = Verdict.ACCEPTED
            steps.append(_insert(table, slot, seq, bar))
        elif not trusted and (refusal := _refuse_correction(table, slot, seq, bar[0])):
            verdicts[place] = refusal
        else:
            verdicts[place] = Verdict.CORRECTED
            steps.append(_correct(table, slot, seq, bar[0]))
        place += 1


def admit_history(bars: Records, slots: Integers, table: SeriesTable) -> tuple[Records, Verdicts]:
    """Take the bars that are not held, given in time order. One before the trail is `LATE`."""
    seqs, verdicts = np.empty(len(bars), np.int64), np.empty(len(bars), np.int8)
    _locate(bars, slots, table.heads, table.trails, table.calendars.days, seqs, verdicts)
    new, slot_of = verdicts == Verdict.ACCEPTED, slots[bars["series"]]
    inside = new & (seqs <= table.heads["seq"][slot_of])
    older, steps = as_rows(bars[inside], 0, 0), []
    older["series"], older["seq"] = slot_of[inside], seqs[inside]
    for _, rows in by_series(table.keys, older):
        steps.append(_insert(table, int(rows["series"][0]), int(rows["seq"][0]), rows))
    later = new & ~inside
    appended, verdicts[later] = admit(bars[later], slots, table, APPEND_ONLY)
    return joined_rows([*steps, appended]), verdicts


def places_among(bars: Records, held: Records, length: int, days: Records) -> Integers:
    """Each bar's place in its series' whole run, or `MISSING`. Both are in time order.

    A bar that has no usable price, or that repeats the one before it, is `UNUSABLE`.
    """
    head, trail = (
        np.array([(len(held), 0, length, -1, 0, len(days), 0, 0)], HEAD),
        np.zeros(2 * len(held) + 2, HELD),
    )
    for name in HELD_FIELDS:
        trail[name][: len(held)] = held[name]
    given = np.zeros(len(bars), BAR)
    for name in ("time", *PRICE_FIELDS):
        given[name] = bars[name]
    seqs, verdicts = np.empty(len(bars), np.int64), np.empty(len(bars), np.int8)
    _locate(given, np.zeros(1, np.int64), head, trail[np.newaxis], days, seqs, verdicts)
    return np.where(verdicts == Verdict.ACCEPTED, MISSING, np.where(seqs > 0, seqs - 1, UNUSABLE))


def with_inserted(held: Records, bars: Records) -> Records:
    """Rows of one series with new bars among them, still to be numbered. Later rows are revised."""
    rows = joined_rows([held, as_rows(bars, 0, 0)])
    old = rows[: len(held)]
    old["flags"] = REPLAYED
    old["revision"] += old["time"] > bars["time"][0]
    return rows[np.argsort(rows["time"], kind="stable")]


def _insert(table: SeriesTable, slot: int, seq: int, bars: Records) -> Records:
    steps, first = _way_back(table, slot, seq)
    rows = with_inserted(steps[first:], bars)
    rows["series"], rows["seq"] = slot, seq + np.arange(len(rows))
    table.hold(slot, rows)
    steps = joined_rows([steps[:first], rows])
    steps["flags"][0] |= RESTORES
    return steps


def _refuse_correction(table: SeriesTable, slot: int, seq: int, bar: np.void) -> Verdict | None:
    time = int(table.trails[slot].take(seq - 1, mode="wrap")["time"])
    if table.versions.knows(slot, time, bar):
        return Verdict.SUPERSEDED
    return Verdict.TOO_MANY_REVISIONS if table.versions.count(slot, time) >= MAX_REVISIONS else None


def _correct(table: SeriesTable, slot: int, seq: int, bar: np.void) -> Records:
    """The bar keeps the time that it was first given."""
    steps, first = _way_back(table, slot, seq)
    rows = steps[first:]
    table.versions.forget_before(slot, table.settled_time(slot))
    table.versions.add(slot, rows[0])
    for name in PRICE_FIELDS:
        rows[0][name] = bar[name]
    rows["revision"] += 1
    rows["flags"][1:] = REPLAYED
    table.hold(slot, rows)
    steps["flags"][0] |= RESTORES
    return steps


def _way_back(table: SeriesTable, slot: int, seq: int) -> tuple[Records, int]:
    """The bars since the snapshot that a change at `seq` starts from, and that bar's place."""
    last, origin, *_ = table.heads[slot].item()
    # The estimates before the latest bar's are still there. Earlier ones must be made again.
    searched = seq if seq == last else seq - SEARCH_MARGIN
    older, newer = snapshot_seqs(last, origin, table.period)
    start = newer if newer < searched else older
    steps = table.held(slot, start + 1)
    steps["flags"][: seq - start - 1] = UNCHANGED
    steps["flags"][: max(searched - start - 1, 0)] |= UNSEARCHED
    return steps, seq - start - 1


@kernel
def _append(
    bars: Records,
    slots: Integers,
    revisions: Integers,
    heads: Records,
    trails: Records,
    days: Records,
    max_behind: int,
    trusted: bool,
    rows: Records,
    verdicts: Verdicts,
    start: int,
    kept: int,
) -> tuple[int, int, int, bool]:
    """Go on until a bar would change its series' past. Returns its place, and what `find` said."""
    for i in range(start, len(bars)):
        bar, slot = bars[i], slots[bars[i]["series"]]
        verdicts[i] = _first_verdict(bar, slot)
        if verdicts[i] != Verdict.ACCEPTED.value:
            continue
        head, trail = heads[slot], trails[slot]
        seq, is_held = find(bar, head, trail, days)
        behind = head["seq"] - seq + (0 if is_held else 1)
        if seq > head["seq"]:
            head["seq"] = seq
            row = rows[kept]
            row["series"], row["time"], row["close"] = slot, bar["time"], bar["close"]
            row["open"], row["high"], row["low"] = bar["open"], bar["high"], bar["low"]
            row["volume"], row["seq"], row["flags"] = bar["volume"], seq, 0
            row["revision"] = revisions[i] if len(revisions) else 0
            hold(trail, row)
            kept += 1
        elif behind > max(max_behind, 0) or seq < first_changeable(head, len(trail) // 2):
            verdicts[i] = Verdict.LATE.value
        elif (
            seq == 1
            and bar["time"] < trail[0]["time"] - 2 * max_behind * head["length"]
            and not is_held
        ):
            # A young series has few bars to count by. Twice as far leaves room for weekends.
            verdicts[i] = Verdict.LATE.value
        elif is_held and (
            max_behind == APPEND_ONLY or _is_repeat(bar, trail[(seq - 1) % len(trail)], trusted)
        ):
            verdicts[i] = Verdict.DUPLICATE.value
        else:
            return i, kept, seq, is_held
    return len(bars), kept, 0, False


@inner
def is_price(close: Any) -> Any:
    """Whether a log return can be taken from it. It takes a number or an array."""
    return (close > 0) & (close < math.inf)


@inner
def _first_verdict(bar: Record, slot: int) -> int:
    """Before the bar's time is looked at."""
    if not is_price(bar["close"]):
        return Verdict.BAD_PRICE.value
    return Verdict.TOO_MANY_SERIES.value if slot < 0 else Verdict.ACCEPTED.value


@inner
def _is_repeat(bar: Record, held: Record, trusted: bool) -> bool:
    return repeats(bar, held) and (not trusted or repeats(held, bar))


@allocating_kernel
def _locate(
    bars: Records,
    slots: Integers,
    heads: Records,
    trails: Records,
    days: Records,
    seqs: Integers,
    verdicts: Verdicts,
) -> None:
    """Find each bar's place among those held, and change nothing."""
    last_new = np.full(len(slots), -1)
    for i in range(len(bars)):
        bar, series = bars[i], bars[i]["series"]
        slot, seqs[i] = slots[series], 0
        verdicts[i] = _first_verdict(bar, slot)
        if verdicts[i] != Verdict.ACCEPTED.value:
            continue
        head, before = heads[slot], last_new[series]
        seqs[i], is_held = find(bar, head, trails[slot], days)
        own_days = days[head["first_day"] : head["days_end"]]
        if is_held or (
            before >= 0
            and is_same_time(bar["time"], bars[before]["time"], head["length"], own_days)
        ):
            verdicts[i], seqs[i] = Verdict.DUPLICATE.value, seqs[i] if is_held else 0
        elif seqs[i] < first_changeable(head, trails.shape[1] // 2):
            verdicts[i] = Verdict.LATE.value
        else:
            last_new[series] = i
