import pandas as pd
import pytest

from streamvol.data.bars import LATEST_TIME, to_datetime
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from tests.support.frames import bars_of


def ends(times, interval, calendar=None, day_ends=None):
    bars = bars_of(times, [100.0] * len(times), interval)
    building = {"day_ends": day_ends, "resample": (interval,)} if day_ends else {}
    engine = Engine(Options(iterations=1, calendar=calendar, **building), threads=1)
    return [result.end for result in engine.process(bars).results.messages()]


@pytest.mark.parametrize(
    ("calendar", "interval", "time", "end"),
    [
        (None, "5m", "2024-03-08 14:30", "2024-03-08 14:35"),
        (None, "1d", "2024-03-08", "2024-03-09"),
        (None, "1d", "1969-12-31", "1970-01-01"),
        (None, "36h", "2024-03-08", "2024-03-09 12:00"),
        (None, "1w", "2024-03-05", "2024-03-12"),
        (None, "1mo", "2024-01-31", "2024-02-29"),
        (None, "1mo", "2024-01-31 23:00", "2024-02-29 23:00"),  # Midnight in Paris.
        ("XNYS", "1h", "2024-03-08 20:30", "2024-03-08 21:30"),
        ("XNYS", "1d", "2024-03-08", "2024-03-08 21:00"),
        ("XNYS", "1d", "2024-03-11 13:30", "2024-03-11 20:00"),  # Stamped at the open, in summer.
        ("XNYS", "1d", "2024-03-11 21:00", "2024-03-11 21:00"),  # Stamped after the close.
        ("XNYS", "1d", "2024-11-29", "2024-11-29 18:00"),  # A half day.
        ("XNYS", "1d", "2024-03-09", "2024-03-10"),  # No session.
        ("XNYS", "1d", "1950-03-08", "1950-03-09"),  # Before the calendar.
        ("XNYS", "1w", "2024-03-25", "2024-03-28 20:00"),  # Good Friday.
        ("XNYS", "1w", "2024-03-03", "2024-03-08 21:00"),  # From a Sunday.
        ("XNYS", "1w", "2024-01-16", "2024-01-19 21:00"),  # From its first session.
        ("XNYS", "1w", "2024-03-06", "2024-03-12 20:00"),  # From Wednesday to Tuesday.
        ("XNYS", "1mo", "2024-01-02", "2024-01-31 21:00"),
        ("XNYS", "3mo", "2024-01-01", "2024-03-28 20:00"),
        ("XHKG", "1d", "2024-03-07 16:00", "2024-03-08 08:00"),  # Past its lunch break.
        ("XSAU", "1w", "2023-10-01", "2023-10-05 12:00"),
        ("XSAU", "1w", "2023-07-02", "2023-07-06 12:00"),  # After a week's holiday.
        ("XSAU", "1w", "2024-04-15", "2024-04-18 12:00"),  # From its first session.
        ("XTAE", "2w", "2019-06-30", "2019-07-11 14:15"),
        ("24/7", "1d", "2024-03-09", "2024-03-10"),
        ("24/5", "1w", "2024-03-04", "2024-03-09"),
    ],
)
def test_a_bar_ends_with_its_last_session_or_its_interval(calendar, interval, time, end):
    assert ends([time], interval, calendar) == [pd.Timestamp(end, tz="UTC")]


@pytest.mark.parametrize(
    ("calendar", "day_ends", "interval", "time", "end"),
    [
        (None, "24:00 America/New_York", "1d", "2024-03-08", "2024-03-09 05:00"),
        (None, "24:00 America/New_York", "1d", "2024-03-10", "2024-03-11 04:00"),
        (None, "20:00 America/Chicago", "1w", "2024-01-08", "2024-01-15 02:00"),
        (None, "24:00 America/New_York", "1mo", "2024-06-01", "2024-07-01 04:00"),
        (None, "24:00 America/New_York", "1d", "2024-03-08 05:00", "2024-03-09 05:00"),
        (None, "24:00 America/New_York", "1h", "2024-03-08", "2024-03-08 01:00"),
        (None, "17:00 America/New_York", "1d", "2024-03-08", "2024-03-09"),
        ("24/5", "24:00 America/New_York", "1w", "2024-03-04", "2024-03-09 05:00"),
        ("XNYS", "20:00 America/New_York", "1d", "2024-03-08", "2024-03-09 01:00"),
    ],
)
def test_no_bar_ends_before_its_last_day_does(calendar, day_ends, interval, time, end):
    assert ends([time], interval, calendar, day_ends) == [pd.Timestamp(end, tz="UTC")]


def test_each_month_ends_where_the_next_begins():
    months = pd.date_range("1695-01-01", "2205-01-01", freq="MS", tz="UTC")
    assert ends(months[:-1], "1mo") == list(months[1:])


def test_the_last_possible_bar_ends_on_a_date_that_can_be_written():
    (end,) = ends([to_datetime(LATEST_TIME)], "12mo")
    assert end.isoformat() == "9999-12-31T00:00:00+00:00"
