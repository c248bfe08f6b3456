"""`Estimator.forecast`: equal to the results' own forecasts, and counted in trading hours."""

import pickle
from datetime import date, datetime

import exchange_calendars
import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol import InputError

NEW_YORK = "America/New_York"
HORIZONS = [1, 2, 7, 20, 100, 3000]


def prices_at(times):
    returns = np.random.default_rng(0).standard_t(4, len(times)) / 200
    return pd.Series(100 * np.exp(returns.cumsum()), times, name="A")


def warmed(times, **options):
    estimator = streamvol.Estimator(iterations=10, **options)
    estimator.extend(prices_at(times))
    return estimator


def sessions(name, start="2023-01-03", end="2025-12-30"):
    return exchange_calendars.get_calendar(name, start=start, end=end).sessions


def bar_starts(name, interval, start, end):
    """The start of each bar on UTC's grid that has a trading minute, and its session's date."""
    calendar = exchange_calendars.get_calendar(name, start=start, end=end)
    starts = calendar.minutes.floor(interval)
    dates = pd.Series(calendar.minutes_to_sessions(calendar.minutes), starts)
    return dates[~starts.duplicated()]


def numbers(forecast):
    fields = forecast.to_dict()
    losses = [(r["value_at_risk"], r["expected_shortfall"]) for r in fields.pop("risk")]
    return np.append(list(fields.values()), losses)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (sessions("XNYS"), {"calendar": "XNYS"}),
        (pd.date_range("2023-01-01", periods=400), {}),
        (pd.date_range("2020-01-06", periods=100, freq="7D"), {}),
        (pd.date_range("2024-01-01", periods=900, freq="h"), {}),
        (bar_starts("XNYS", "5min", "2024-06-03", "2024-07-02").index[:-9], {"calendar": "XNYS"}),
        (bar_starts("XHKG", "30min", "2024-03-01", "2024-05-02").index, {}),
    ],
)
def test_it_equals_a_results_own_forecasts_and_changes_nothing(times, options):
    options |= {"levels": [0.95, 0.999]}
    asked, told = (warmed(times[:-2], horizons=each, **options) for each in ([3], HORIZONS))
    for time, close in prices_at(times)[-2:].items():
        asked.update(time, close)
        for own in told.update(time, close).filter.forecasts:
            assert numbers(asked.forecast(h=own.h)) == pytest.approx(numbers(own), rel=1e-12)
    assert pickle.loads(pickle.dumps(asked)).forecast(7) == asked.forecast(7)


def test_days_are_the_calendars_sessions():
    days = sessions("XNYS")
    estimator = warmed(days[days <= "2024-03-22"], calendar="XNYS")
    for until in pd.date_range("2024-03-25", "2025-12-30", freq="23D"):
        due = ((days > "2024-03-22") & (days <= until)).sum()
        assert estimator.forecast(until=until) == estimator.forecast(h=due)


@pytest.mark.parametrize(
    ("name", "interval", "calendar"),
    [
        ("XNYS", "5min", "XNYS"),  # With a half day, and the clocks going back.
        ("XNYS", "1h", "XNYS"),
        ("XHKG", "30min", "XHKG"),  # With a lunch break.
        ("XASX", "30min", "XASX"),  # It opens before midnight in UTC.
        ("XASX", "30min", None),
        ("CMES", "1h", "CMES"),
    ],
)
def test_intraday_bars_are_those_that_really_come(name, interval, calendar):
    dates = bar_starts(name, interval, "2024-10-08", "2024-12-20")
    past = dates.index[dates <= "2024-10-30"][:-2]
    estimator, coming = warmed(past, calendar=calendar), dates[len(past) :]
    for until in pd.date_range("2024-10-30", "2024-12-20", freq="3D"):
        assert estimator.forecast(until=until.date()).h == (coming <= until).sum(), until
    for due in (1, 2, 3, 50, 200):
        assert estimator.forecast(until=coming.index[due]).h == due


def test_extended_hours_skip_the_calendars_holidays():
    days = sessions("XNYS", "2024-12-02", "2024-12-20").tz_localize(NEW_YORK)
    times = [day + pd.Timedelta(hours=hour) for day in days for hour in range(4, 20)]
    estimator = warmed(pd.DatetimeIndex(times), calendar="XNYS")
    assert [estimator.forecast(until=f"2024-12-{day}").h for day in (24, 25, 29)] == [32, 32, 64]


@pytest.mark.parametrize(
    ("times", "until", "due"),
    [
        (pd.bdate_range(end="2024-03-22", periods=30), "2024-04-07", 10),  # No holiday is known.
        (pd.date_range(end="2024-03-22", periods=30), "2024-04-07", 16),
        (pd.date_range(end="2024-03-22", periods=30), "2024-04-07T08:00Z", 16),
        (pd.date_range(end="2024-03-22 11:00", periods=99, freq="h"), "2024-03-23", 36),
        (pd.date_range(end="2024-03-22 11:00", periods=99, freq="h"), "2024-03-23T00:00Z", 12),
        (pd.date_range(end="2024-03-22 23:59", periods=99, freq="min"), "2025-03-22", 525_600),
        (pd.date_range(end="2024-03-18", periods=30, freq="7D"), "2024-04-19", 4),
        (pd.date_range(end="2024-01-01", periods=30, freq="MS"), "2024-03-01", 2),
    ],
)
def test_with_no_calendar_the_series_own_hours_count(times, until, due):
    assert warmed(times).forecast(until=until).h == due


@pytest.mark.parametrize(
    ("until", "days", "half_hours"),
    [
        ("2024-03-26", 2, 26),
        (20240326, 2, 26),
        (date(2024, 3, 26), 2, 26),
        (pd.Timestamp("2024-03-26"), 2, 26),
        (np.datetime64("2024-03-26"), 2, 26),
        (pd.Timestamp("2024-03-26", tz=NEW_YORK), 2, 13),
        ("2024-03-26T09:30", 1, 13),  # An option that settles at the open.
        (datetime(2024, 3, 26, 10, 1), 2, 15),
        ("2024-03-26T20:00:00Z", 2, 26),
    ],
)
def test_each_spelling_of_a_date_or_a_time(until, days, half_hours):
    dates = bar_starts("XNYS", "30min", "2024-03-04", "2024-03-22")
    for times, due in ((pd.DatetimeIndex(dates.unique()), days), (dates.index, half_hours)):
        assert warmed(times, calendar="XNYS", timezone=NEW_YORK).forecast(until=until).h == due


def test_past_a_calendars_known_holidays_its_usual_week_counts():
    last = exchange_calendars.get_calendar("XSHG").bound_max()
    days = sessions("XSHG", last - pd.Timedelta(days=60), last)
    until = last + pd.Timedelta(days=70)
    assert warmed(days[:-3], calendar="XSHG").forecast(until=until).h == 3 + 50


def test_a_warming_series_has_no_estimates_and_an_empty_one_no_forecast():
    estimator = streamvol.Estimator(interval="1d", horizons=[5], levels=[0.95])
    with pytest.raises(InputError, match="no bar to forecast from"):
        estimator.forecast(5)
    assert [estimator.update("2024-03-22", 100).filter.forecasts[0]] == [estimator.forecast(5)]
    assert estimator.forecast(5).variance is None


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({}, "give either h"),
        ({"h": 1, "until": "2024-04-05"}, "give either h"),
        ({"h": 0}, "from 1 to 100,000"),
        ({"h": 10**30}, "from 1 to 100,000"),
        ({"h": 2.5}, "whole number"),
        ({"h": "2024-04-05"}, "a date is until="),
        ({"until": "04/05/2024"}, "until: time '04/05/2024' is not"),
        ({"until": pd.NaT}, "until: time"),
        ({"until": "2024-03-24"}, "no bar of A 1d is due by 2024-03-24; its latest began at"),
        ({"until": "1900-01-01"}, "no bar of A 1d is due"),
        ({"until": "2065-01-01"}, "past the end of XNYS"),
        ({"until": "2200-01-01"}, "over 50 years"),
    ],
)
def test_what_cannot_be_forecast_is_refused(asked, cause):
    with pytest.raises(InputError, match=cause):
        warmed(sessions("XNYS", "2024-03-01", "2024-03-22"), calendar="XNYS").forecast(**asked)
