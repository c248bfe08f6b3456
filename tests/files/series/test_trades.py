from datetime import timedelta

import numpy as np
import pytest

from streamvol.files.layout.closes import TRADES_ADVICE
from tests.support.price_files import INTRADAY, expected, pairs, quotes, text, utc


def trades(mean_gap):
    seconds = np.cumsum(np.random.default_rng(1).exponential(mean_gap, 80))
    return quotes([utc(2024, 1, 2, 16) + timedelta(seconds=float(n)) for n in seconds])


@pytest.mark.parametrize("interval", [None, "1m"])
@pytest.mark.parametrize("mean_gap", [0.1, 2, 8])
@pytest.mark.parametrize(
    ("header", "row"),
    [("Date,Value,Volume", "{t:%F %T.%f},{c},100"), ("time,price,size", "{s},{c},{v}")],
)
def test_trades_are_not_bars(folder, header, row, mean_gap, interval):
    assert TRADES_ADVICE in folder.refusal(text(header, row, trades(mean_gap)), interval=interval)


@pytest.mark.parametrize("interval", ["30m", "1d"])
def test_rows_far_closer_than_the_interval_are_refused(folder, interval):
    content = text("time,close", "{s},{c}", INTRADAY)
    assert "5m apart" in folder.refusal(content, interval=interval)
    assert pairs(folder.read(content)) == expected(INTRADAY)


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_a_count_from_midnight_is_not_dated_1970(folder, scale):
    content = text(
        "time,close", lambda b: f"{int(b.t.timestamp()) % 86_400 * scale},{b.c}", INTRADAY[:20]
    )
    assert "no date" in folder.refusal(content)


@pytest.mark.parametrize("day", ["1970-01-01", "1900-01-01", "1899-12-30"])
def test_a_programs_day_zero_is_no_date(folder, day):
    assert "no date" in folder.refusal(text("time,close", day + " {t:%T},{c}", INTRADAY[:20]))
    dated = text("time,close", "{t:%F %T},{c}", INTRADAY[:20])
    assert pairs(folder.read(dated)) == expected(INTRADAY[:20])


@pytest.mark.parametrize("row", ["{t:%T},{c}", "57{n:03}.25,{c}"])
def test_a_clock_or_seconds_from_midnight_have_no_date(folder, row):
    assert "no date" in folder.refusal(text("time,close", row, INTRADAY[:20]))
