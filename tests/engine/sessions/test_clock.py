import exchange_calendars
import numpy as np
import pandas as pd
import pytest

from streamvol.engine.options.options import PAPER_PARAMS
from streamvol.model.models import PAPER
from tests.support.frames import NEW_YORK, bars_per_year, run, walk, weekdays

SESSIONS = exchange_calendars.get_calendar("XNYS", start="2000", end="2005").sessions
EVERY_DAY = pd.date_range("2000", periods=1000)


def daily(times, **options):
    return run(times, walk(np.full(len(times), 0.01)), **options)


@pytest.mark.parametrize("calendar", [None, "XNYS"])
@pytest.mark.parametrize("stamp", [None, "00:00", "09:30", "16:00"])
def test_weekends_holidays_and_the_closure_of_2001_are_no_gap(calendar, stamp):
    times = (SESSIONS + pd.Timedelta(f"{stamp}:00")).tz_localize(NEW_YORK) if stamp else SESSIONS
    frame = daily(times, calendar=calendar)
    assert not frame.gap.any()
    assert bars_per_year(frame)[10:].between(248, 254).all()


@pytest.mark.parametrize(
    ("times", "calendar", "missing"),
    [
        (SESSIONS, "XNYS", 1),
        (SESSIONS, None, 8),
        (weekdays(1000), "24/5", 1),
        (EVERY_DAY, "24/7", 1),
        (EVERY_DAY, None, 1),
    ],
)
def test_missing_days_are_flagged(times, calendar, missing):
    frame = daily(times.delete(slice(300, 300 + missing)), calendar=calendar)
    assert np.flatnonzero(frame.gap).tolist() == [300]


def test_a_return_over_a_gap_is_scaled_to_its_length():
    closes = 100 * np.exp(0.01 * (np.arange(600) % 2))
    closes[500:] *= np.exp(-0.09)  # Ten deviations for one day, and one for a hundred.
    spanning = run(EVERY_DAY.delete(slice(500, 599))[:600], closes).iloc[500]
    sudden = run(EVERY_DAY[:600], closes).iloc[500]

    assert (spanning.gap, spanning.suspect, sudden.gap, sudden.suspect) == (
        True,
        False,
        False,
        True,
    )
    assert spanning.filter_sigma == pytest.approx(0.01, rel=0.15)
    assert spanning.sigma_hat < sudden.sigma_hat / 2


@pytest.mark.parametrize(
    ("times", "calendar", "expected"),
    [
        (EVERY_DAY, None, 365),
        (EVERY_DAY, "XNYS", 365),  # The wrong calendar gives way to the bars.
        (weekdays(1000), None, 261),
        (weekdays(1000), "24/5", 261),
        (weekdays(1000, "1900-01-01"), "XNYS", 261),
        (weekdays(1000, "2059-01-01"), "XNYS", 261),
        (EVERY_DAY[EVERY_DAY.day_name() != "Sunday"], None, 313),
    ],
)
def test_a_year_has_as_many_bars_as_the_series_really_does(times, calendar, expected):
    frame = daily(times, calendar=calendar)
    assert bars_per_year(frame).iloc[-1] == pytest.approx(expected, rel=0.01)
    assert not frame.gap.any()


@pytest.mark.parametrize(
    ("interval", "step", "per_year"), [("1w", "W-MON", 52.18), ("1mo", "MS", 12), ("3mo", "QS", 4)]
)
@pytest.mark.parametrize("calendar", [None, "XNYS"])
def test_weeks_and_months(interval, step, per_year, calendar):
    times, sigma = pd.date_range("1980", periods=200, freq=step).delete(100), 0.16 / per_year**0.5
    closes = walk(np.full(199, sigma))
    frame = run(times, closes, interval, calendar=calendar, params=PAPER_PARAMS)

    assert np.flatnonzero(frame.gap).tolist() == [100]
    assert bars_per_year(frame).iloc[-1] == pytest.approx(per_year, rel=1e-3)
    assert frame.filter_sigma_annual.median() == pytest.approx(0.16, rel=0.2)
    assert frame.m.iloc[-1] == pytest.approx(PAPER.over(252 / per_year).m, rel=1e-3)
