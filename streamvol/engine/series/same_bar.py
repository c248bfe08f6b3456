"""Whether two times stand for one bar. Sources stamp the same bar in different ways."""

from streamvol.data.bars import NO_SPLIT, Records
from streamvol.data.intervals import DAY, HOUR, MINUTE, SECOND, WEEK
from streamvol.engine.sessions.calendar import FIRST_SUNDAY
from streamvol.engine.sessions.clock import calendar_row
from streamvol.model.jit import Record, inner

_MOST_JITTER = 30 * SECOND
_SHORTEST_DAY = 22 * HOUR  # One source's daily stamps are never closer, whatever the clocks do.

# With a calendar, a session's evening start at 20:00 local time or later belongs to the next date.
_LOCAL_DATE_TURNS = 20 * HOUR
# With none, the date turns after New York has opened and before Tokyo's midnight.
_UTC_DATE_TURNS = 14 * HOUR + 45 * MINUTE
# A stamp in these hours of UTC may be one market's open or close, or another's midnight.
_UNSURE_FROM, _UNSURE_TO = 11 * HOUR, 22 * HOUR


@inner
def jitter_of(length: int) -> int:
    """How far apart two stamps of one intraday bar may be."""
    return min(length // 10, _MOST_JITTER)


@inner
def is_same_time(one: int, other: int, length: int, days: Records) -> bool:
    apart = abs(one - other)
    if length < DAY:
        return apart <= jitter_of(length)
    first, second = trading_day(min(one, other), days), trading_day(max(one, other), days)
    if length % WEEK == 0 and first % 7 == FIRST_SUNDAY and second == first + 1:
        # Some date such a market's week by its Monday, as release 0.2 did.
        row = calendar_row(days, first)
        return bool(row >= 0 and days[row]["from_sunday"])
    return apart < _SHORTEST_DAY and first == second


@inner
def may_be_same_day(one: int, other: int, length: int, days: Records) -> bool:
    """Whether only their prices can tell if two daily bars are one."""
    unsure = _UNSURE_FROM <= one % DAY <= _UNSURE_TO or _UNSURE_FROM <= other % DAY <= _UNSURE_TO
    return unsure and length >= DAY and not len(days) and abs(one - other) < _SHORTEST_DAY


@inner
def repeats(bar: Record, held: Record) -> bool:
    """Whether a bar says nothing that the one held does not. An absent field says nothing."""
    return repeats_prices(bar, held) and repeats_split(bar, held)


@inner
def repeats_split(bar: Record, held: Record) -> bool:
    held_split = 1.0 if held["split"] == NO_SPLIT else held["split"]
    return bool(bar["split"] == NO_SPLIT or bar["split"] == held_split)


@inner
def repeats_prices(bar: Record, held: Record) -> bool:
    return bool(
        bar["close"] == held["close"]
        and (bar["open"] == held["open"] or bar["open"] != bar["open"])
        and (bar["high"] == held["high"] or bar["high"] != bar["high"])
        and (bar["low"] == held["low"] or bar["low"] != bar["low"])
        and (bar["volume"] == held["volume"] or bar["volume"] != bar["volume"])
    )


@inner
def trading_day(time: int, days: Records) -> int:
    row = calendar_row(days, time // DAY)
    if row < 0 or time % DAY == 0:
        return (time + DAY - _UTC_DATE_TURNS) // DAY
    return int(time + days[row]["offset"] + DAY - _LOCAL_DATE_TURNS) // DAY
