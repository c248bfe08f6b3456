"""When an intraday series' market is shut: by its calendar, or else as its own bars have shown."""

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.intervals import DAY, HOUR, MINUTE, WEEK
from streamvol.model.jit import Record, inner
from streamvol.model.season import MAX_SLOTS

NEVER = 2**62
SHORTEST_NIGHT, SHORTEST_WEEKEND = 4 * HOUR, 30 * HOUR
LONGEST_HOLIDAY = WEEK

_MAX_DAILY = 6
_SHORTEST_BREAK = 30 * MINUTE
_LONGEST_WEEKEND = 4 * DAY
_SATURDAY_NOON = 2 * DAY + 12 * HOUR  # Weeks are counted from 1970-01-01, a Thursday.

# A slot gains 2 on a day with a bar and loses 1 on a day without. Below zero it is shut.
_PRESENCE_RANGE = (-3, 4)

# Times of day and of the week are local: UTC plus `shift`.
HOURS = np.dtype(
    [
        *((name, "<i8") for name in ("length", "slot_length", "slots", "shift", "shifted_at")),
        *((name, "<i8") for name in ("by_calendar", "offset")),  # The calendar's part of `shift`.
        ("daily_count", "<i8"),
        ("daily", "<i8", (_MAX_DAILY, 2)),  # Each closure's start and length.
        *((name, "<i8") for name in ("weekend_start", "weekend_length", "weekend_bar")),
        *((name, "<i8") for name in ("last_weekend_start", "last_weekend_length")),
        *((name, "<i8") for name in ("last_close", "last_open", "marked_slot", "changed")),
        ("presence", "<i1", (MAX_SLOTS,)),
    ]
)


@inner
def closure_after(hours: Record, closures: Records, time: int) -> tuple[int, int]:
    """The start and end of the first closure that ends after this time."""
    if hours["by_calendar"]:
        low, high = 0, len(closures)
        while low < high:
            middle = (low + high) // 2
            if closures[middle]["end"] > time:
                high = middle
            else:
                low = middle + 1
        if low == len(closures):
            return NEVER, NEVER
        return closures[low]["start"], closures[low]["end"]

    start = end = NEVER
    local = time + hours["shift"]
    for i in range(hours["daily_count"]):
        length = hours["daily"][i, 1]
        ends = time + 1 + (hours["daily"][i, 0] + length - local - 1) % DAY
        if ends < end:
            start, end = ends - length, ends
    if hours["weekend_length"]:
        length = hours["weekend_length"]
        ends = time + 1 + (hours["weekend_start"] + length - local - 1) % WEEK
        if ends < start:
            return ends - length, ends
        if ends - length <= end:
            return min(start, ends - length), max(end, ends)
    return start, end


@inner
def trades_weekends(hours: Record, time: int) -> bool:
    return bool(hours["weekend_bar"] and time - hours["weekend_bar"] < 2 * WEEK)


@inner
def follow_daylight_saving(hours: Record, closures: Records, start: int, end: int) -> None:
    """Shift local time if the market, shut from `start` to `end`, came back an hour off."""
    undoing = hours["shifted_at"] and start - hours["shifted_at"] < 3 * DAY
    if end - start < (SHORTEST_NIGHT if undoing else SHORTEST_WEEKEND):
        return
    _, usual = closure_after(hours, closures, end - 2 * HOUR)
    step = HOUR if usual > end else -HOUR
    if (
        abs(usual - end - step) <= 2 * MINUTE
        and abs(hours["shift"] + step - hours["offset"]) <= HOUR
    ):
        hours["shift"] += step
        hours["shifted_at"] = end


@inner
def learn_weekend(hours: Record, start: int, end: int) -> None:
    """Believe the first weekend, a much shorter one, or two alike. Holidays only lengthen one."""
    length, local = end - start, (start + hours["shift"]) % WEEK
    if not SHORTEST_WEEKEND <= length <= _LONGEST_WEEKEND or trades_weekends(hours, start):
        return
    if (_SATURDAY_NOON - local) % WEEK >= length:
        return
    alike = (
        abs(local - hours["last_weekend_start"]) + abs(length - hours["last_weekend_length"])
        <= _SHORTEST_BREAK
    )
    longer = length - hours["weekend_length"]
    if not hours["weekend_length"] or longer < -3 * HOUR or (alike and longer < DAY // 2):
        hours["weekend_start"], hours["weekend_length"], hours["changed"] = local, length, True
    hours["last_weekend_start"], hours["last_weekend_length"] = local, length


@inner
def learn_hours(hours: Record, start: int, time: int) -> None:
    """Take a bar at `time`, with none between `start` and it."""
    local, size = time + hours["shift"], hours["slot_length"]
    slot = local % DAY // size
    # Whole days without bars say nothing of the time of day.
    if (time - start) % DAY >= hours["length"]:
        empty = (start - hours["length"] + hours["shift"]) % DAY // size
        for step in range(1, (slot - empty) % hours["slots"]):
            _mark(hours, (empty + step) % hours["slots"], -1)
        at_close = hours["presence"][(empty + 1) % hours["slots"]] < 0 <= hours["presence"][empty]
        if at_close and time - start >= SHORTEST_NIGHT:
            hours["last_close"], hours["last_open"] = (start + hours["shift"]) % DAY, local % DAY
            hours["changed"] = True
    if slot != hours["marked_slot"] or time - start >= size:
        hours["marked_slot"] = slot
        _mark(hours, slot, 2)

    if abs(local % WEEK - _SATURDAY_NOON) <= 6 * HOUR:
        hours["weekend_bar"] = time
    into_weekend = (local - hours["weekend_start"]) % WEEK
    if 3 * HOUR < into_weekend < hours["weekend_length"] - 3 * HOUR:
        hours["weekend_length"], hours["changed"] = 0, True
    if hours["changed"]:
        _find_daily_closures(hours, local % hours["length"] if size == hours["length"] else 0, slot)


@inner
def _mark(hours: Record, slot: int, step: int) -> None:
    old = hours["presence"][slot]
    hours["presence"][slot] = min(max(old + step, _PRESENCE_RANGE[0]), _PRESENCE_RANGE[1])
    if (old < 0) != (hours["presence"][slot] < 0):
        hours["changed"] = True


@inner
def _find_daily_closures(hours: Record, phase: int, now: int) -> None:
    """Turn runs of shut slots into closures, going once round the clock from the slot `now`."""
    slots, size = hours["slots"], hours["slot_length"]
    count = shut = 0
    for step in range(1, slots + 1):
        slot = now + step - (slots if now + step >= slots else 0)
        if step < slots and hours["presence"][slot] < 0:
            shut += 1
            continue
        if shut * size >= _SHORTEST_BREAK and count < _MAX_DAILY:
            start = _nearest((slot - shut) % slots * size + phase, hours["last_close"], size)
            end = _nearest(slot * size + phase, hours["last_open"], size)
            hours["daily"][count, 0], hours["daily"][count, 1] = start, (end - start) % DAY
            count += 1
        shut = 0
    hours["daily_count"] = count


@inner
def _nearest(edge: int, seen: int, size: int) -> int:
    """A slot can hold several bars, so the last night's own edge is the more exact."""
    return seen if abs(seen - edge) < size else edge
