from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol.files.values.zones import offsets_at
from tests.support.price_files import every, expected, microseconds, pairs, quotes, utc


def local(bars, zone, symbol="A"):
    return [f"{symbol},{bar.t.astimezone(ZoneInfo(zone)):%F %T},{bar.c}" for bar in bars]


@pytest.mark.parametrize(
    "arrange",
    [list, reversed, lambda rows: sorted(rows, key=lambda row: row[:21])],
    ids=["in order", "newest first", "by clock"],
)
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/New_York", utc(2024, 11, 2)),
        ("America/New_York", utc(2024, 3, 9)),
        ("Europe/Dublin", utc(2024, 10, 26)),
        ("Australia/Sydney", utc(2024, 4, 5)),
    ],
)
def test_local_times_are_read_across_a_clock_change(folder, zone, day, minutes, arrange):
    bars = quotes(every(timedelta(minutes=minutes), day, 3 * 24 * 60 // minutes))
    prices = folder.read(["symbol,time,close", *arrange(local(bars, zone))], timezone=zone)
    assert pairs(prices) == expected(bars)


def test_each_series_passes_through_the_repeated_hour_on_its_own(folder):
    bars, zone = quotes(every(timedelta(minutes=30), utc(2024, 10, 26), 96)), "Europe/Berlin"
    rows = [
        row for pair in zip(local(bars, zone), local(bars, zone, "B"), strict=True) for row in pair
    ]
    prices = folder.read(["symbol,time,close", *rows], timezone=zone)
    assert pairs(prices, "A") == pairs(prices, "B") == expected(bars)


def test_a_time_that_the_clocks_skipped_shows_the_zone_to_be_wrong(folder):
    rows = local(quotes(every(timedelta(hours=1), utc(2024, 3, 10), 9)), "UTC")
    message = folder.refusal(["symbol,time,close", *rows], timezone="America/New_York")
    assert "line 4: clocks in America/New_York skipped 2024-03-10T02:00:00" in message


@given(
    st.sampled_from(["America/Sao_Paulo", "Europe/London", "Australia/Lord_Howe", "Asia/Kolkata"]),
    st.lists(st.datetimes(datetime(1880, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC))),
)
def test_offsets_are_those_of_the_standard_library(name, times):
    zone = ZoneInfo(name)
    found = offsets_at(np.array([*map(microseconds, times)], np.int64), zone)
    assert found.tolist() == [t.astimezone(zone).utcoffset().total_seconds() * 1e6 for t in times]
