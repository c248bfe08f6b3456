"""When a bar ends, which is the earliest that its result can be known."""

from streamvol.data.bars import LATEST_TIME, Records
from streamvol.data.intervals import DAY, MONTH, WEEK
from streamvol.engine.sessions.calendar import FIRST_MONDAY, FIRST_SUNDAY
from streamvol.engine.sessions.clock import calendar_row, day_of
from streamvol.model.jit import inner

# Days are counted from 1970, and months from its January.
_DAYS_IN_400_YEARS = 146_097
_DAYS_FROM_MARCH_OF_YEAR_0 = 719_468


@inner
def bar_end(days: Records, time: int, length: int) -> int:
    """Give the close of a daily or longer bar's last session, or else its time plus its length."""
    end = time + length
    if length >= DAY and (length % DAY == 0 or length % MONTH == 0):
        first = day_of(days, time)
        end = time + (_day_after(first, length) - first) * DAY
        row = calendar_row(days, first)
        last_row = calendar_row(days, _day_after(_period_start(days, first, length), length) - 1)
        if row >= 0 and last_row >= 0 and days[last_row]["sessions"] > days[row - 1]["sessions"]:
            end = max(days[last_row]["close"], time)
    return min(end, LATEST_TIME + DAY)


@inner
def _period_start(days: Records, day: int, length: int) -> int:
    """Take a week or a month that is stamped with its first session back to its first day."""
    start = day
    if length % MONTH == 0:
        start = _first_day(_month_of(day))
    elif length % WEEK == 0 and day % 7 != FIRST_SUNDAY:
        row = calendar_row(days, day)
        first = FIRST_SUNDAY if row >= 0 and days[row]["from_sunday"] else FIRST_MONDAY
        start = day - (day - first) % 7
    row, start_row = calendar_row(days, day), calendar_row(days, start)
    if row < 0 or start_row < 0 or days[row - 1]["sessions"] > days[start_row - 1]["sessions"]:
        return day
    return start


@inner
def _day_after(day: int, length: int) -> int:
    """Add an interval to a date. Months have their own lengths."""
    if length % MONTH:
        return day + length // DAY
    month = _month_of(day)
    later = month + length // MONTH
    return min(_first_day(later) + day - _first_day(month), _first_day(later + 1) - 1)


@inner
def _month_of(day: int) -> int:
    month = day * 4800 // _DAYS_IN_400_YEARS + 1  # By the mean month, and never too early.
    while _first_day(month) > day:
        month -= 1
    return month


@inner
def _first_day(month: int) -> int:
    # In years that begin in March, the leap day comes last and five months make 153 days.
    year, since_march = divmod(month + 12 * 1970 - 2, 12)
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * since_march + 2) // 5
    return days - _DAYS_FROM_MARCH_OF_YEAR_0
