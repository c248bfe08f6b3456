"""When each series' market was shut, so that the page does not call it stale then."""

from collections.abc import Sequence

from streamvol.data.intervals import DAY
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import calendar_until

_DAYS_BACK = 30  # Longer than any holiday.


def recent_closures(options: Options, symbols: Sequence[str], now: int) -> dict[str, object]:
    """Each calendar's closures in milliseconds, the latest first, and each symbol's calendar."""
    closures = {}
    for name in filter(None, {each.calendar for each in options.variants}):
        known = calendar_until(name, now).closures
        recent = known[(known["end"] > now - _DAYS_BACK * DAY) & (known["start"] < now + DAY)]
        pairs = recent[["start", "end"]].tolist()[::-1]
        closures[name] = [(start // 1000, end // 1000) for start, end in pairs]
    calendars = [options.of(symbol).calendar for symbol in symbols] if closures else []
    return {"closures": closures, "calendars": calendars}
