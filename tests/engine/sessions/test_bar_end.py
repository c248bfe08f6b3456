import pandas as pd
import pytest

from streamvol.data.bars import LATEST_TIME, to_datetime
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from tests.support.frames import bars_of


def ends(times, interval, calendar=None):
    bars = bars_of(times, [100.0] * len(times), interval)
    engine = Engine(Options(iterations=1, calendar=calendar), threads=1)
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
        ("24/7", "1d", "2024-03-09", "2024-03-10"),
        ("24/5", "1w", "2024-03-04", "2024-03-09"),
    ],
)
def test_a_bar_ends_with_its_last_session_or_its_interval(calendar, interval, time, end):
    assert ends([time], interval, calendar) == [pd.Timestamp(end, tz="UTC")]


def test_each_month_ends_where_the_next_begins():
    months = pd.date_range("1695-01-01", "2205-01-01", freq="MS", tz="UTC")
    assert ends(months[:-1], "1mo") == list(months[1:])


def test_the_last_possible_bar_ends_on_a_date_that_can_be_written():
    (end,) = ends([to_datetime(LATEST_TIME)], "12mo")
    assert end.isoformat() == "9999-12-31T00:00:00+00:00"
