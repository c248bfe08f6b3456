"""Which bars count, and the steps that take them in."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records, by_series, is_usable
from streamvol.data.results import RESULT, as_rows
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.policy import Policy
from streamvol.engine.series.revision_window import find, first_changeable, hold
from streamvol.engine.series.rewind import rewind_for
from streamvol.engine.series.same_bar import is_same_time
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.series.verdict import verdict_on
from streamvol.engine.step.steps import Steps, joined_steps, plain_steps
from streamvol.model.jit import Record, allocating_kernel, inner, kernel

Integers = NDArray[np.int64]

# In the place of a slot: none of a new series' closes can be used, or there are too many series.
NO_CLOSE, NO_ROOM = -1, -2

_MOST_STEPS = 100_000  # Of rewinds, in memory at once.
NO_REVISIONS = np.zeros(0, np.int64)


def admit(
    bars: Records, slots: Integers, table: SeriesTable, policy: Policy
) -> Iterator[tuple[Steps, Verdicts]]:
    """Yield runs of steps, each with its bars' verdicts. Take each before asking for the next.

    `slots` has the slot of each of the batch's series, or why it has none.
    """
    if policy.is_history:
        yield _admit_together(bars, slots, table, policy)
        return
    while True:
        steps, verdicts = admit_in_turn(bars, slots, table, policy)
        yield steps, verdicts
        if len(verdicts) == len(bars):
            return
        bars = bars[len(verdicts) :]


def admit_in_turn(
    bars: Records,
    slots: Integers,
    table: SeriesTable,
    policy: Policy,
    revisions: Integers = NO_REVISIONS,
) -> tuple[Steps, Verdicts]:
    """Take bars one by one. Stop early after many rewinds, with a verdict for each bar taken."""
    rows, verdicts = np.empty(len(bars), RESULT), np.empty(len(bars), np.int8)
    series = table.heads, table.recent, table.calendars.days
    rules = policy.value, table.revise_bars if policy == Policy.LIVE else 0
    steps, place, kept, rewinds = [], 0, 0, 0
    while True:
        before = kept
        place, kept, seq = append_bars(
            bars, slots, revisions, series, rules, rows, verdicts, place, kept
        )
        steps.append(plain_steps(rows[before:kept]))
        if place == len(bars) or rewinds * table.period > _MOST_STEPS:
            return joined_steps(steps), verdicts[:place]
        # Few bars come out of order, so the rest needs no compiling.
        change, slot = as_rows(bars[place : place + 1]), int(slots[bars[place]["series"]])
        if verdicts[place] == Verdict.CORRECTED:
            held = table.bar(slot, seq)
            change["time"] = held["time"]
            verdicts[place] = table.versions.verdict_on_correction(slot, change[0], held)
        if verdicts[place] <= Verdict.CORRECTED:
            steps.append(rewind_for(table, slot, seq, change))
        place, rewinds = place + 1, rewinds + 1


def _admit_together(
    bars: Records, slots: Integers, table: SeriesTable, policy: Policy
) -> tuple[Steps, Verdicts]:
    """Take each series' changes with one rewind, and then the bars that extend it."""
    series = table.heads, table.recent, table.calendars.days
    seqs, verdicts = locate(bars, slots, series, policy)
    slot_of = np.maximum(slots[bars["series"]], -1)  # It must index the table, though unused.
    if policy == Policy.REPLACE:  # No result may rest on half of a replacement.
        is_late = np.isin(slot_of, slot_of[verdicts == Verdict.LATE])
        verdicts[is_late & (verdicts <= Verdict.DUPLICATE)] = Verdict.LATE
    is_taken = verdicts <= Verdict.CORRECTED
    is_inside = is_taken & (seqs <= table.heads["seq"][slot_of])
    changes, steps = as_rows(bars[is_inside]), []
    changes["series"], changes["seq"] = slot_of[is_inside], seqs[is_inside]
    corrects = verdicts[is_inside] == Verdict.CORRECTED
    held = table.bar(changes["series"][corrects], changes["seq"][corrects])
    changes["time"][corrects] = held["time"]
    for _, rows in by_series(table.keys, changes):
        steps.append(rewind_for(table, int(rows["series"][0]), int(rows["seq"].min()), rows))
    is_later = is_taken & ~is_inside
    appended, verdicts[is_later] = admit_in_turn(bars[is_later], slots, table, Policy.FINAL)
    return joined_steps([*steps, appended]), verdicts


def locate(
    bars: Records,
    slots: Integers,
    series: tuple[Records, Records, Records],
    policy: Policy,
) -> tuple[Integers, Verdicts]:
    """Give each bar its verdict, and the seq that it has or would take, and change nothing."""
    seqs, verdicts = np.zeros(len(bars), np.int64), np.empty(len(bars), np.int8)
    _locate(bars, slots, series, policy.value, seqs, verdicts)
    return seqs, verdicts


@kernel
def append_bars(
    bars: Records,
    slots: Integers,
    revisions: Integers,
    series: tuple[Records, Records, Records],
    rules: tuple[int, int],
    rows: Records,
    verdicts: Verdicts,
    start: int,
    kept: int,
) -> tuple[int, int, int]:
    """Go on until a bar needs a rewind. Return its place, the rows kept so far, and its seq."""
    heads, all_recent, days = series
    policy, max_behind = rules
    for i in range(start, len(bars)):
        bar, slot = bars[i], slots[bars[i]["series"]]
        verdicts[i] = _first_verdict(bar, slot, heads)
        if verdicts[i] != Verdict.ACCEPTED.value:
            continue
        head, recent = heads[slot], all_recent[slot]
        seq, is_held = find(bar, head, recent, days)
        if seq > head["seq"]:
            head["seq"] = seq
            row = rows[kept]
            row["series"], row["time"], row["close"] = slot, bar["time"], bar["close"]
            row["open"], row["high"], row["low"] = bar["open"], bar["high"], bar["low"]
            row["volume"], row["seq"], row["flags"] = bar["volume"], seq, 0
            row["tags"], row["source"], row["split"] = bar["tags"], bar["source"], bar["split"]
            row["revision"] = revisions[i] if len(revisions) else 0
            hold(recent, row)
            kept += 1
            continue
        behind = head["seq"] - seq + (0 if is_held else 1)
        is_too_old = behind > max_behind or seq < first_changeable(head, len(recent) // 2)
        if seq == 1 and not is_held:
            # A young series has few bars to count by. Twice as far leaves room for weekends.
            is_too_old |= bar["time"] < recent[0]["time"] - 2 * max_behind * head["length"]
        held = recent[(seq - 1) % len(recent)]
        verdicts[i] = verdict_on(bar, held, is_held, is_too_old, policy)
        if verdicts[i] <= Verdict.CORRECTED.value:
            return i, kept, seq
    return len(bars), kept, 0


@allocating_kernel
def _locate(
    bars: Records,
    slots: Integers,
    series: tuple[Records, Records, Records],
    policy: int,
    seqs: Integers,
    verdicts: Verdicts,
) -> None:
    heads, all_recent, days = series
    last_new = np.full(len(slots), -1)
    for i in range(len(bars)):
        bar, slot = bars[i], slots[bars[i]["series"]]
        verdicts[i] = _first_verdict(bar, slot, heads)
        if verdicts[i] != Verdict.ACCEPTED.value:
            continue
        head, recent, before = heads[slot], all_recent[slot], last_new[bar["series"]]
        seqs[i], is_held = find(bar, head, recent, days)
        own_days = days[head["first_day"] : head["days_end"]]
        if (
            not is_held
            and before >= 0
            and is_same_time(bar["time"], bars[before]["time"], head["length"], own_days)
        ):
            verdicts[i] = Verdict.DUPLICATE.value
            continue
        is_too_old = seqs[i] < first_changeable(head, len(recent) // 2)
        held = recent[(seqs[i] - 1) % len(recent)]
        verdicts[i] = verdict_on(bar, held, is_held, is_too_old, policy)
        if verdicts[i] == Verdict.ACCEPTED.value:
            last_new[bar["series"]] = i


@inner
def _first_verdict(bar: Record, slot: int, heads: Records) -> int:
    """Decide what needs no look at the bar's time."""
    if slot == NO_ROOM:
        return Verdict.TOO_MANY_SERIES.value
    if slot == NO_CLOSE or not is_usable(bar["close"], heads[slot]["absolute"]):
        return Verdict.BAD_PRICE.value
    return Verdict.ACCEPTED.value
