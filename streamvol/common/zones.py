"""Time zones, by the names that users give."""

from zoneinfo import ZoneInfo, available_timezones

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion


def zone_named(name: str, setting: str = "time zone") -> ZoneInfo:
    """`setting` opens the error."""
    try:
        return ZoneInfo(name)
    except KeyError, ValueError, OSError:
        advice = suggestion(name, available_timezones())
        if not advice.startswith("did"):
            advice = "use a name like UTC, America/New_York or Etc/GMT+5"
        raise InputError(f"{setting} {quoted(name)} is not known; {advice}") from None
