"""Time as a market counts it, by a clock that stands still while it is shut."""

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records
from streamvol.data.intervals import SECOND
from streamvol.engine.sessions.calendar import calendar_until

Times = NDArray[np.int64]


def open_time(times: Times, calendar: str | None) -> Times:
    """That clock's readings. Only their differences mean anything. With no calendar it runs on."""
    closures = calendar_until(calendar, int(times.max())).closures
    first = np.searchsorted(closures["end"], times.min(), "right")
    return _readings(times, closures[first : np.searchsorted(closures["start"], times.max())])


def trading_seconds(calendar: str | None, start: float, end: float) -> float:
    """How long a market was open between two Unix times."""
    earlier, later = open_time((np.array([start, end]) * SECOND).astype(np.int64), calendar)
    return max(0.0, float(later - earlier) / SECOND)


def trading_ago(calendar: str | None, now: float, seconds: float) -> float:
    """The latest Unix time since which a market has been open for so long."""
    moment = int(now * SECOND)
    closures = calendar_until(calendar, moment).closures
    closures = closures[: np.searchsorted(closures["start"], moment)]
    readings = _readings(np.append(closures["end"], moment), closures)
    reading = readings[-1] - seconds * SECOND
    passed = closures[: np.searchsorted(readings[:-1], reading, "right")]
    return float(reading + (passed["end"] - passed["start"]).sum()) / SECOND


def _readings(times: Times, closures: Records) -> Times:
    if not len(closures):
        return times
    ended = np.searchsorted(closures["end"], times, "right")
    shut = np.append(0, np.cumsum(closures["end"] - closures["start"]))[ended]
    next_start = np.append(closures["start"], times.max())[ended]
    readings: Times = np.minimum(times, next_start) - shut
    return readings
