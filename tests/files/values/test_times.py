from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.support.price_files import DAILY, INTRADAY, every, expected, pairs, quotes, text, utc

NEW_YORK = ZoneInfo("America/New_York")


def timed(spell, bars=INTRADAY, title="Time"):
    return text(f"{title};Close", lambda bar: f"{spell(bar.t)};{bar.c}", bars)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000000000Z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%d %H%M%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S000",
        "%d.%m.%Y %H:%M:%S.000",
        "%-m/%-d/%Y %-I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S UTC %Y",
        "%d%b%Y:%H:%M:%S",
    ],
)
def test_each_way_of_writing_times_gives_the_clean_result(folder, pattern):
    assert pairs(folder.read(timed(lambda t: t.strftime(pattern)))) == expected(INTRADAY)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,Close", "{t:%F},{t:%H:%M},{c}"),
        ("Time,Date,Close", "{t:%I:%M:%S %p},{t:%d/%m/%Y},{c}"),
        ("<DATE>,<TIME>,<CLOSE>", "{t:%Y%m%d},{t:%H%M%S},{c}"),
        ("<DATE>,<TIME>,<CLOSE>", "{t:%y%m%d},{t:%H%M},{c}"),
        ("", "{t:%Y.%m.%d},{t:%H:%M},{c}"),
        ("", "{t:%Y%m%d},{t:%H%M},{o},{h},{l},{c}"),
        ("Year,Month,Day,Hour,Minute,Close", "{t:%Y,%m,%d,%H,%M},{c}"),
        ("date,timestamp,close", "{t:%F},{s},{c}"),
        ("close_time,open_time,close", "{s}999,{s}000,{c}"),
        ("unix,date,close", "1.7E+09,{t:%F %T},{c}"),
    ],
)
def test_times_may_be_in_several_columns(folder, header, row):
    assert pairs(folder.read(text(header, row, INTRADAY))) == expected(INTRADAY)


def test_the_column_of_times_can_be_named(folder):
    content = text("Date,Settled,Close", "2024-01-01,{t:%F},{c}")
    assert "--time-column" in folder.refusal(content)
    assert pairs(folder.read(content, time_column="Settled")) == expected(DAILY)


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("year", [1900, 1969, 2024])
def test_epochs_are_read_in_any_unit_and_before_1970(folder, scale, year):
    bars = quotes(every(timedelta(days=7), utc(year, 1, 4), 200))
    assert pairs(folder.read(timed(lambda t: int(t.timestamp()) * scale, bars))) == expected(bars)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t.timestamp(),
        lambda t: f"{t.timestamp():.9e}",
        lambda t: t.timestamp() * 1e9,
        lambda t: int(t.timestamp()) * (1000 if t.day == 12 else 10**6),
        lambda t: int(t.timestamp()) * (1000 if t.hour == 13 else 1),
        lambda t: f"{t.timestamp() / 86400 + 25569:.6f}",
    ],
    ids=["point", "exponent", "float ns", "ms then us", "some ms", "serial days"],
)
def test_numbers_that_are_times_give_the_clean_result(folder, spell):
    assert pairs(folder.read(timed(spell))) == expected(INTRADAY)


@pytest.mark.parametrize("first", [0, 1, 18_262])
def test_numbers_that_count_rows_or_days_are_refused(folder, first):
    rows = [f"{first + n},{bar.c}" for n, bar in enumerate(DAILY)]
    assert "not a date or an epoch" in folder.refusal(["time,close", *rows])


@pytest.mark.parametrize(
    "pattern",
    ["%FT%T%z", "%d/%m/%Y %T %z", "%F %T %Z", "%d.%m.%Y %T GMT%z", "%F %T America/New_York"],
)
def test_a_stated_zone_is_followed_whatever_the_flag_says(folder, pattern):
    bars = quotes(every(timedelta(hours=1), utc(2024, 10, 30), 200))
    content = timed(lambda t: t.astimezone(NEW_YORK).strftime(pattern), bars)
    assert pairs(folder.read(content, timezone="Asia/Tokyo")) == expected(bars)


def test_the_header_may_state_the_zone(folder):
    content = timed(lambda t: f"{t.astimezone(NEW_YORK):%F %T}", title="Time (ET)")
    assert pairs(folder.read(content)) == expected(INTRADAY)


def test_an_abbreviation_with_several_meanings_is_refused_until_the_zone_is_given(folder):
    content = timed(lambda t: f"{t.astimezone(ZoneInfo('Asia/Kolkata')):%F %T} IST")
    assert "--timezone" in folder.refusal(content)
    assert pairs(folder.read(content, timezone="Asia/Kolkata")) == expected(INTRADAY)


def test_times_with_no_zone_are_read_as_utc_and_the_summary_says_so(folder):
    prices = folder.read(timed("{:%F %T}".format))
    assert pairs(prices) == expected(INTRADAY)
    assert "UTC is assumed (see --timezone)" in prices.summaries[0]


@pytest.mark.parametrize("pattern", ["%F", "%F 00:00", "%F 00:00:00-05:00", "%FT00:00:00+09:00"])
def test_a_daily_bar_is_at_midnight_utc_on_its_date_in_any_zone(folder, pattern):
    content = timed(lambda t: t.strftime(pattern), DAILY)
    assert pairs(folder.read(content, timezone="Asia/Tokyo")) == expected(DAILY)


def test_a_midnight_written_without_its_time_is_local_among_intraday_rows(folder):
    bars = quotes(every(timedelta(hours=1), utc(2024, 1, 15), 72))
    content = timed(
        lambda t: f"{t.astimezone(NEW_YORK):%m/%d/%Y %H:%M}".removesuffix(" 00:00"), bars
    )
    assert pairs(folder.read(content, timezone="America/New_York")) == expected(bars)


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_epochs_within_months_of_1970_keep_their_unit(folder, scale):
    bars = quotes(every(timedelta(days=1), utc(1969, 11, 1), 120))
    assert pairs(folder.read(timed(lambda t: int(t.timestamp()) * scale, bars))) == expected(bars)
