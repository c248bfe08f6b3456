from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from tests.support.price_files import (
    DAILY,
    INTRADAY,
    every,
    expected,
    pairs,
    quotes,
    symbols,
    text,
    utc,
    weekdays,
)


def timed(times):
    return text("time,close", "{t:%FT%TZ},{c}", quotes(times))


def sessions(hours, *starts):
    return [
        day + timedelta(hours=start + n * hours)
        for day in weekdays(utc(2024, 1, 1), 30)
        for start, count in starts
        for n in range(count)
    ]


MONTH_ENDS = pd.date_range("2020-01-01", periods=30, freq="BME", tz="UTC")
THIN = np.cumsum(np.random.default_rng(1).geometric(0.3, 300))
SPACINGS = {
    "1s": every(timedelta(seconds=1), utc(2024, 1, 2), 30),
    "1m": [utc(2024, 1, 2) + timedelta(minutes=int(n)) for n in THIN],
    "1h": sessions(1, (14.5, 1), (15, 6)),
    "4h": sessions(4, (14.5, 2)),
    "1d": [
        day.replace(tzinfo=ZoneInfo("America/New_York")).astimezone(UTC)
        for day in weekdays(utc(2024, 3, 1, 16), 30)
    ],
    "1w": every(timedelta(days=7), utc(2024, 1, 1), 9),
    "1mo": MONTH_ENDS,
    "3mo": MONTH_ENDS[::3],
    "12mo": [utc(year, 1, 1) for year in range(2000, 2010)],
}


@pytest.mark.parametrize("interval", SPACINGS)
def test_the_interval_comes_from_the_spacing(folder, interval):
    assert folder.read(timed(SPACINGS[interval])).bars.keys == [("prices", interval)]


@pytest.mark.parametrize("days", [[5], [5, 8], [2, 4, 8, 10]])
def test_a_few_dates_are_daily_bars(folder, days):
    assert folder.read(timed([utc(2024, 1, day) for day in days])).bars.keys[0].interval == "1d"


@pytest.mark.parametrize(
    "seconds", [[7], np.cumsum(np.random.default_rng(1).integers(100, 900, 50))]
)
def test_times_that_show_no_interval_are_refused_until_it_is_given(folder, seconds):
    content = timed([utc(2024, 1, 2) + timedelta(seconds=int(n)) for n in seconds])
    assert "--interval" in folder.refusal(content)
    assert folder.read(content, interval="10min").bars.keys[0].interval == "10m"


def test_an_interval_that_the_rows_contradict_is_remarked_on(folder):
    assert "the rows are 1d apart" in folder.read(text(), interval="2d").summaries[0]


def test_one_bar_in_each_file_takes_its_interval_from_them_all(folder):
    for n, bar in enumerate(INTRADAY[:9]):
        folder.write(timed([bar.t]), f"SPY_part{n}.csv")
    assert folder.read_all().bars.keys == [("SPY", "5m")]


def test_files_of_one_symbol_at_two_intervals_are_two_series(folder):
    folder.write(timed(SPACINGS["1h"]), "SPY-1h.csv")
    folder.write(text(), "SPY-1d.csv")
    assert folder.read_all().bars.keys == [("SPY", "1d"), ("SPY", "1h")]
    assert pairs(folder.read_all(interval="1d")) == expected(DAILY)


def test_a_column_may_state_the_intervals(folder):
    content = text("interval,time,close", "1d,{s},{c}") + text("", "5min,{s},{c}", INTRADAY)
    assert [key.interval for key in folder.read(content).bars.keys] == ["1d", "5m"]
    assert pairs(folder.read(content, interval="5m")) == expected(INTRADAY)


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("AAPL.csv", "AAPL"),
        ("BRK-B.CSV", "BRK-B"),
        ("7203.T.csv", "7203.T"),
        ("^GSPC (1).csv", "^GSPC"),
        ("BTCUSDT-5m-2025-09.csv", "BTCUSDT"),
        ("EURUSD_M1_201801.txt", "EURUSD"),
        ("djia_1900_2006.csv", "djia"),
        ("2002.csv", "2002"),
        ("MSFT/2023.csv", "MSFT"),
        ("MSFT/1d/2024-01-02.csv", "MSFT"),
        ("symbol=BTC%2FUSD/part-0.csv", "BTC/USD"),
    ],
)
def test_the_symbol_comes_from_the_name_of_the_file(folder, name, symbol):
    assert symbols(folder.read(text(), name)) == [symbol]


def test_the_flag_names_a_lone_series_and_picks_from_many(folder):
    one = text("symbol,date,close", "A,{t:%F},{o}")
    two = one + text("", "Bee,{t:%F},{c}")
    assert (
        symbols(folder.read(text(), symbol="X")) == symbols(folder.read(one, symbol="X")) == ["X"]
    )
    picked = folder.read(two, symbol="bee")
    assert (symbols(picked), pairs(picked)) == (["Bee"], expected(DAILY))
    assert "did you mean 'Bee'" in folder.refusal(two, symbol="Beee")
