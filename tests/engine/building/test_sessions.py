"""Closing auctions, weeks from Sunday, night sessions, and sessions that a calendar lacks."""

import random
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol import InputError
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import MINUTE, SECOND, TRADES
from streamvol.data.trades import Trade
from streamvol.data.verdicts import Verdict
from streamvol.engine.building.builder import StageKey, built_batches
from streamvol.engine.building.odd_days import OddDays
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.files.estimation import resolve_options
from tests.support.building import Live, backfilled, moment, parts, whole

NEW_YORK, LONDON, SHANGHAI = "America/New_York", "Europe/London", "Asia/Shanghai"


def trade(time, price, zone, size=1.0):
    return Trade(SeriesKey("A", TRADES), moment(time, zone), price, size)


def session_of_trades(date, first, close, zone):
    times = pd.date_range(f"{date} {first}", f"{date} {close}", freq="5min", inclusive="left")
    return [trade(time, 50.0, zone) for time in times]


def days_in(bars):
    return [bar for bar in bars if bar.key.interval == "1d"]


def warnings_of(*batches, **options):
    found = OddDays()
    for _, built in built_batches(map(Bars.of, batches), Options(**options)):
        found.add(built.odd_days)
    return found.warnings()


@pytest.mark.parametrize("resample", [("1d",), ("10s", "1d"), ("1m", "1h", "1d")])
@pytest.mark.parametrize("regular_hours", [False, True])
@pytest.mark.parametrize(
    ("calendar", "zone", "date", "hours", "auction", "last", "too_late"),
    [
        ("XTKS", "Asia/Tokyo", "2025-06-10", "09:00 15:30", None, "15:30:00", "15:30:03"),
        ("XSHG", SHANGHAI, "2023-06-06", "09:30 15:00", None, "15:00:02", "15:00:02.001"),
        ("XNYS", NEW_YORK, "2024-11-29", "09:30 13:00", None, "13:00:00.25", "13:00:40"),
        ("XNYS", NEW_YORK, "2024-03-08", "09:30 16:00", "45s", "16:00:45", "16:00:46"),
        ("XNYS", NEW_YORK, "2024-03-08", "09:30 16:00", "0s", "15:59:59", "16:00:00"),
        ("XLON", LONDON, "2024-07-02", "08:00 16:30", "6m", "16:35:10", "16:36:01"),
        ("XLON", LONDON, "2024-07-02", "08:00 16:30", "5m", "16:35:00", "16:35:01"),
        ("XLON", LONDON, "2024-07-02", "08:00 16:30", "330s", "16:35:29", "16:35:31"),
    ],
)
def test_a_day_of_trades_closes_with_its_auction(
    calendar, zone, date, hours, auction, last, too_late, regular_hours, resample
):
    sent = session_of_trades(date, *hours.split(), zone)
    if calendar in ("XTKS", "XSHG"):  # Nothing in the lunch break.
        lunch = range(moment(f"{date} 11:30", zone), moment(f"{date} 13:00", zone))
        sent = [each for each in sent if each.time not in lunch]
    sent += [trade(f"{date} {last}", 51.0, zone, 900.0), trade(f"{date} {too_late}", 99.0, zone)]
    options = {"calendar": calendar, "closing_auction": auction, "resample": resample}
    options["regular_hours"] = regular_hours
    (day,) = days_in(backfilled(sent, **options))
    assert (day.time, day.close, day.high) == (moment(date), 51.0, 51.0)
    assert day.volume == len(sent) - 2 + 900

    live, given_days = Live(**options), []
    for each in sent:
        given_days += days_in(live.at(each.time) + live.take([each], now=each.time))
    assert given_days + days_in(live.at(sent[-1].time + 2 * MINUTE)) == [day]


def test_the_last_minute_waits_for_the_auctions_trade():
    live = Live(calendar="XNYS", resample=("1m",), regular_hours=True)
    close = moment("2024-03-08 16:00", NEW_YORK)
    live.take([trade("2024-03-08 15:59:30", 50.0, NEW_YORK)], now=close - 30 * SECOND)
    assert live.at(close + 3 * SECOND) == []
    live.take([trade("2024-03-08 16:00:01.9", 51.0, NEW_YORK)], now=close + 3 * SECOND)
    assert [bar[1:3] for bar in live.at(close + 6 * SECOND)] == [(close - MINUTE, 51.0)]


def test_an_auctions_trades_keep_their_order_however_they_come():
    late = [trade(f"2024-03-08 16:00:0{at}", price, NEW_YORK) for at, price in ((1, 52), (0, 51))]
    live = Live(calendar="XNYS", resample=("1m",), regular_hours=True)
    live.take([trade("2024-03-08 15:59:30", 50.0, NEW_YORK), *late])
    assert [bar.close for bar in live.at(np.inf)] == [52.0]


def test_minutes_keep_to_the_clock_where_no_session_is_asked_for():
    sent = [trade(f"2024-03-08 {time}", 50.0, NEW_YORK) for time in ("15:59:30", "16:00:01")]
    assert len(backfilled(sent, calendar="XNYS", resample=("1m",))) == 2


@pytest.mark.parametrize(
    ("calendar", "zone", "first", "interval", "auction", "end"),
    [
        ("XNYS", NEW_YORK, "09:30", "1m", None, "16:00"),
        ("XNYS", NEW_YORK, "09:30", "1m", "1m", "16:01"),
        ("XNYS", NEW_YORK, "09:30", "1m", "2s", "16:01"),
        ("XNYS", NEW_YORK, "09:30", "15s", "30s", "16:00:30"),
        ("XLON", LONDON, "08:00", "5m", "6m", "16:40"),
        ("XHKG", "Asia/Hong_Kong", "09:30", "10m", "10m", "16:10"),
    ],
)
def test_a_day_of_bars_comes_once_with_its_auctions_last_part(
    calendar, zone, first, interval, auction, end
):
    sent = parts(f"2024-07-02 {first}", "2024-07-02 18:00", interval, zone)
    inside = [bar for bar in sent if bar.time < moment(f"2024-07-02 {end}", zone)]
    options = {"calendar": calendar, "closing_auction": auction, "resample": ("1d",)}
    wanted, live, step = [whole(inside, "2024-07-02")], Live(**options), sent[1].time - sent[0].time
    assert backfilled(sent, **options) == wanted
    assert live.take(inside[:-1], now=inside[-1].time) == []
    assert live.at(inside[-1].time + step) == []
    assert live.take(sent[len(inside) - 1 :][: max(MINUTE // step - 1, 1)]) == wanted
    assert live.take(sent[len(inside) :]) + live.at(np.inf) == []


def test_regular_hours_keep_the_auction():
    sent = parts("2024-07-02 07:00", "2024-07-02 18:00", zone=LONDON)
    options = {"calendar": "XLON", "regular_hours": True, "closing_auction": "6m"}
    assert backfilled(sent, **options) == sent[60:-84]
    last_hour = whole(sent[-120:-84], "2024-07-02 15:00", "1h")
    assert Live(resample=("1h",), **options).take(sent[:-84])[-1] == last_hour


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"closing_auction": "6m"}, "needs an exchange's calendar"),
        ({"closing_auction": "6m", "calendar": "24/5"}, "needs an exchange's calendar"),
        ({"closing_auction": "5h", "calendar": "XLON"}, "from 0s to 4h"),
        ({"closing_auction": "-1m", "calendar": "XLON"}, "such as 30s or 6m"),
        ({"closing_auction": 6, "calendar": "XLON"}, "such as 30s or 6m"),
        ({"day_ends": "12:00 Asia/Shanghai", "calendar": "XSHG"}, "cut its sessions"),
    ],
)
def test_hours_that_cannot_be_meant_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        resolve_options(resample="1d", **options)


def test_a_table_may_inherit_an_auction_that_it_cannot_use():
    tables = [{"match": "BTC", "calendar": "24/7"}]
    options = resolve_options(calendar="XLON", closing_auction="360 sec", series=tables)
    assert options.closing_auction == "6m"


def sessions_between(first, last, weekdays):
    dates = pd.date_range(first, last)
    return [
        parts(date, date + pd.Timedelta("1D"), "1d")[0]
        for date in dates[dates.day_of_week.isin(weekdays)]
    ]


SUNDAY_TO_THURSDAY, MONDAY_TO_FRIDAY = (6, 0, 1, 2, 3), (0, 1, 2, 3, 4)


@pytest.mark.parametrize(("calendar", "first"), [("XSAU", "2023-10-01"), ("XTAE", "2019-06-30")])
def test_a_week_from_sunday_comes_with_its_thursday(calendar, first):
    sundays = pd.date_range(first, periods=4, freq="7D")
    days = sessions_between(first, sundays[-1] + pd.Timedelta("4D"), SUNDAY_TO_THURSDAY)
    weeks = [whole(days[5 * at :][:5], sunday, "1w") for at, sunday in enumerate(sundays)]
    assert backfilled(days, calendar=calendar, resample=("1w",)) == weeks
    live = Live(calendar=calendar, resample=("1w",))
    assert [live.take([day]) for day in days] == [x for w in weeks for x in ([], [], [], [], [w])]
    fortnights = backfilled(days, calendar=calendar, resample=("2w",))
    assert {pd.Timestamp(bar.time, unit="us").day_name() for bar in fortnights} == {"Sunday"}
    assert {bar.close for bar in fortnights} < {bar.close for bar in weeks}


def test_weeks_follow_a_market_that_changes_its_days():
    days = sessions_between("2025-12-28", "2026-01-04", SUNDAY_TO_THURSDAY)
    days += sessions_between("2026-01-05", "2026-01-16", MONDAY_TO_FRIDAY)
    firsts = {"2025-12-28": days[:5], "2026-01-04": days[5:11], "2026-01-12": days[11:]}
    wanted = [whole(own, date, "1w") for date, own in firsts.items()]
    assert backfilled(days, calendar="XTAE", resample=("1w",)) == wanted


def test_a_sunday_begins_the_week_unless_it_is_a_session():
    days = sessions_between("2024-06-02", "2024-06-14", (6, *MONDAY_TO_FRIDAY))
    wanted = [whole(days[:6], "2024-06-03", "1w"), whole(days[6:], "2024-06-10", "1w")]
    assert backfilled(days, calendar="24/5", resample=("1w",)) == wanted
    week = parts("2024-06-03", "2024-06-10", "1d")
    assert backfilled(week, calendar="24/7", resample=("1w",)) == [whole(week, "2024-06-03", "1w")]


def test_a_week_dated_by_its_monday_is_the_same_week():
    engine = Engine(Options(calendar="XSAU", iterations=1), threads=1, revise_bars=60)
    dates = "2023-10-02", "2023-10-01", "2023-10-08"
    weeks = [whole(parts(date, f"{date} 00:01"), date, "1w") for date in dates]
    verdicts = engine.process(Bars.of(weeks)).verdicts.tolist()
    assert verdicts == [Verdict.ACCEPTED, Verdict.CORRECTED, Verdict.ACCEPTED]


def futures_day(eve, date, night_ends="23:00", interval="30m"):
    """A night session from 21:00, and the day session to which it belongs."""
    night = pd.Timestamp(f"{eve} {night_ends}") + pd.Timedelta(days=1 if night_ends < "21" else 0)
    spans = (
        (f"{eve} 21:00", night),
        (f"{date} 09:00", f"{date} 11:30"),
        (f"{date} 13:30", f"{date} 15:00"),
    )
    return [bar for span in spans for bar in parts(*span, interval, SHANGHAI)]


NIGHTS = {"day_ends": "15:00 Asia/Shanghai", "resample": ("1d",)}


@pytest.mark.parametrize("calendar", ["24/5", "XSHG"])
@pytest.mark.parametrize("night_ends", ["23:00", "02:30"])
def test_friday_night_belongs_to_monday(calendar, night_ends):
    dates = "2023-08-09", "2023-08-10", "2023-08-11", "2023-08-14", "2023-08-15"
    days = {date: futures_day(eve, date, night_ends) for eve, date in pairwise(dates)}
    sent = [bar for day in days.values() for bar in day]
    wanted = [whole(day, date) for date, day in days.items()]
    assert backfilled(sent, calendar=calendar, **NIGHTS)[1:] == wanted[1:]
    assert warnings_of(sent, calendar=calendar, **NIGHTS) == []
    live = Live(0, calendar=calendar, **NIGHTS)
    given_days = [day for bar in sent for day in live.at(bar.time) + live.take([bar], bar.time)]
    assert given_days[1:] == wanted[1:]


def test_a_night_waits_through_an_exchanges_holiday():
    sent = futures_day("2023-06-20", "2023-06-21") + futures_day("2023-06-21", "2023-06-26")
    monday = backfilled(sent, calendar="XSHG", **NIGHTS)[-1]
    assert monday == whole(sent[len(sent) // 2 :], "2023-06-26")


def test_the_closing_trade_of_a_market_with_nights_is_not_in_the_next_day():
    sent = session_of_trades("2023-08-10", "13:30", "15:00", SHANGHAI)
    sent.append(trade("2023-08-10 15:00:00.5", 51.0, SHANGHAI))
    assert [day.close for day in backfilled(sent, calendar="XSHG", **NIGHTS)] == [51.0]


@pytest.mark.parametrize("night_ends", ["23:00", "02:30"])
def test_a_saturdays_stub_is_warned_of(night_ends):
    sent = futures_day("2023-08-11", "2023-08-14", night_ends)
    for batches in ([sent], [[bar] for bar in sent]):
        (warning,) = warnings_of(*batches, **NIGHTS)
        assert "stub of a day on Saturday 2023-08-12" in warning


def test_a_sunday_evenings_stub_is_warned_of():
    sent = parts("2024-06-06", "2024-06-07 21:00", "1h") + parts(
        "2024-06-09 21:00", "2024-06-11", "1h"
    )
    (warning,) = warnings_of(sent, resample=("1d",))
    assert "stub of a day on Sunday 2024-06-09" in warning
    assert warnings_of(sent, resample=("1d",), day_ends="17:00 America/New_York") == []


def test_weeks_from_sunday_with_no_calendar_are_warned_of():
    (warning,) = warnings_of(
        sessions_between("2023-10-01", "2023-10-19", SUNDAY_TO_THURSDAY), resample=("1w",)
    )
    assert "Sunday 2023-10-08, 2023-10-15, which" in warning


def test_markets_whose_weekends_are_plain_get_no_warning():
    coins = parts("2024-06-01 20:00", "2024-06-22 03:00", "1h")
    dates = pd.bdate_range("2024-06-03", periods=11).strftime("%F")
    stocks = [bar for d in dates for bar in parts(f"{d} 04:00", f"{d} 20:00", "1h", NEW_YORK, "B")]
    assert warnings_of(coins + stocks, resample=("1d", "1w")) == []
    assert warnings_of(stocks, resample=("1d", "1w"), calendar="XNYS") == []


@pytest.mark.parametrize(
    "options", [{"resample": ("1d",)}, {"resample": ("15m", "1d")}, {"regular_hours": True}]
)
@pytest.mark.parametrize(
    ("calendar", "zone", "date", "first", "end"),
    [
        ("XBOM", "Asia/Kolkata", "2023-11-12", "18:15", "19:15"),
        ("XNZE", "Pacific/Auckland", "2024-02-06", "10:00", "16:45"),
        ("XNYS", NEW_YORK, "2024-01-15", "04:00", "20:00"),
        ("XBOM", "Asia/Kolkata", "2040-02-05", "09:15", "15:30"),
    ],
    ids=["an evening", "from the day before in UTC", "into the day after", "past its end"],
)
def test_a_session_that_the_calendar_lacks_is_named(calendar, zone, date, first, end, options):
    sent = parts(f"{date} {first}", f"{date} {end}", "15m", zone)
    (warning,) = warnings_of(sent, calendar=calendar, **options)
    assert f"A: the calendar {calendar} has no session on {date}, so" in warning


def test_the_hours_before_a_sunday_evenings_open_are_no_session():
    sent = parts("2024-03-10 16:00", "2024-03-10 19:00", zone="US/Central")
    assert warnings_of(sent, calendar="CMES", resample=("1d",)) == []


@given(st.integers(), st.sampled_from([None, "90s", "20m"]), st.booleans())
def test_batches_timers_and_lateness_change_no_final_bar(seed, auction, has_nights):
    chance = random.Random(seed)
    options = {"calendar": "XSAU", "closing_auction": auction, "resample": ("1h", "1d", "1w")}
    options["day_ends"] = "15:10 Asia/Riyadh" if has_nights else None
    final = [bar for bar in parts("2023-10-04", "2023-10-10", "30m") if chance.random() < 0.9]
    delays = [chance.uniform(0, 20) * (chance.random() < 0.2) for _ in final]
    sent = [bar for _, bar in sorted((at + delays[at], bar) for at, bar in enumerate(final))]
    live = Live(**options)
    live.take_at_random(sent, chance)
    assert live.final == backfilled(final, **options)


def test_a_week_that_was_left_open_until_sunday_is_still_given():
    """Release 0.2 stored such a week, as a stage with no calendar does."""
    days, key = (
        sessions_between("2023-10-02", "2023-10-08", SUNDAY_TO_THURSDAY),
        StageKey("A", "1d", "1w"),
    )
    before, after = Live(resample=("1w",)), Live(calendar="XSAU", resample=("1w",))
    before.take(days[:-1])
    after.builder.stage(key).load(before.builder.stages[key].save())
    assert [bar[1:3] for bar in after.take(days[-1:])] == [(moment("2023-10-01"), days[-2].close)]
