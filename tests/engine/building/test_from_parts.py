"""Longer bars from shorter ones."""

import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol import InputError, estimate
from streamvol.data.bars import Bars
from streamvol.data.intervals import DAY, MINUTE, SECOND
from streamvol.data.verdicts import Verdict
from streamvol.engine.building.builder import StageKey
from streamvol.engine.policy import Policy
from tests.support.building import (
    AS_PANDAS,
    Live,
    backfilled,
    built_in_turn,
    close_only,
    moment,
    parts,
    whole,
)

NEW_YORK = "America/New_York"


def session(date, first="09:30", end="16:00", interval="1m", zone=NEW_YORK):
    return parts(f"{date} {first}", f"{date} {end}", interval, zone)


@pytest.mark.parametrize(
    ("calendar", "date", "pieces"),
    [
        ("XNYS", "2024-03-08", [parts("2024-03-08 14:30", "2024-03-08 21:00")]),
        ("XNYS", "2024-03-11", [parts("2024-03-11 13:30", "2024-03-11 20:00")]),
        ("XNYS", "2024-11-29", [session("2024-11-29", end="13:00")]),
        (
            "XHKG",
            "2024-03-08",
            [
                session("2024-03-08", end="12:00", zone="Asia/Hong_Kong"),
                session("2024-03-08", first="13:00", zone="Asia/Hong_Kong"),
            ],
        ),
        ("CMES", "2024-03-11", [parts("2024-03-10 17:00", "2024-03-11 16:00", "1m", "US/Central")]),
        ("XASX", "2024-01-10", [session("2024-01-10", "10:00", zone="Australia/Sydney")]),
    ],
    ids=["winter", "summer", "half day", "lunch", "evening before", "across UTC's midnight"],
)
def test_a_day_is_its_session_and_comes_with_its_last_part(calendar, date, pieces):
    live, day = Live(calendar=calendar, resample=("1d",)), [bar for p in pieces for bar in p]
    assert live.take(day[:-1]) == []
    assert live.take(day[-1:]) == [whole(day, date)]
    assert live.at(moment(date) + 9 * DAY) == []


def test_a_day_has_none_of_the_extended_hours():
    days = {date: session(date, "04:00", "20:00") for date in ("2024-03-07", "2024-03-08")}
    sent = [bar for day in days.values() for bar in day]
    wanted = [whole(session(date), date) for date in days]
    assert backfilled(sent, calendar="XNYS", resample=("1d",)) == wanted
    live = Live(calendar="XNYS", resample=("1d",))
    assert [bar for part in sent for bar in live.take([part])] == wanted
    built = Live(calendar="XNYS", resample=("1d",)).builder.take(Bars.of(sent), Policy.LIVE)
    assert built.left_out == len(sent) - 2 * 390


def test_a_currencys_friday_is_whole():
    friday = parts("2024-06-07", "2024-06-07 21:00", "1h")
    assert backfilled(friday, calendar="24/5", resample=("1d",)) == [whole(friday, "2024-06-07")]


def test_regular_hours_leaves_out_the_rest_and_cuts_the_first_hour_short():
    sent, regular = session("2024-03-08", "04:00", "20:00"), session("2024-03-08")
    assert backfilled(sent, calendar="XNYS", regular_hours=True) == regular
    hours = backfilled(sent, calendar="XNYS", regular_hours=True, resample=("1h",))
    assert (len(hours), hours[0]) == (7, whole(regular[:30], "2024-03-08 14:00", "1h"))


@pytest.mark.parametrize(
    ("day_ends", "first", "end", "date"),
    [
        (None, "2024-03-10 00:00", "2024-03-11 00:00", "2024-03-10"),
        ("17:00 America/New_York", "2024-03-09 22:00", "2024-03-10 21:00", "2024-03-10"),
        ("00:00 Asia/Tokyo", "2024-03-09 15:00", "2024-03-10 15:00", "2024-03-10"),
    ],
)
def test_without_a_calendar_day_ends_says(day_ends, first, end, date):
    day = parts(first, end, "1h")
    assert Live(resample=("1d",), day_ends=day_ends).take(day) == [whole(day, date)]


def test_a_week_and_a_month_end_with_their_last_session():
    dates = [f"{d:%F}" for d in pd.bdate_range("2024-03-01", "2024-03-28")]  # Then Good Friday.
    days = [bar for date in dates for bar in session(date, interval="30m")]
    live = Live(calendar="XNYS", resample=("1w", "1mo"))
    live.take(days[:-1])
    wanted = [whole(days[-4 * 13 :], "2024-03-25", "1w"), whole(days, "2024-03-01", "1mo")]
    assert live.take(days[-1:]) == wanted


def test_a_bar_whose_last_part_never_comes_is_given_soon_after_its_end():
    live, day = Live(calendar="XNYS", resample=("1d",)), session("2024-03-08")
    end = moment("2024-03-08 16:00", NEW_YORK)
    live.take(day[:-2], now=end - 2 * MINUTE)
    assert live.at(end + 5 * SECOND) == []
    assert live.at(end + 10 * SECOND) == [whole(day[:-2], "2024-03-08")]
    assert live.take(day[-2:-1], now=end + MINUTE) + live.at(end + 2 * MINUTE) == [
        whole(day[:-1], "2024-03-08")
    ]


def test_a_late_part_and_a_correction_each_correct_their_bar():
    live, sent = Live(resample=("5m",)), parts("2024-03-08 10:00", "2024-03-08 10:20")
    live.take([*sent[:2], *sent[3:]])
    assert live.take(sent[2:3]) == [whole(sent[:5], "2024-03-08 10:00", "5m")]
    spike = sent[7]._replace(high=200.0)
    assert [bar.high for bar in live.take([spike])] == [200.0]
    assert live.take([sent[7], spike], again=True) == []
    assert live.verdicts == [Verdict.SUPERSEDED, Verdict.DUPLICATE]


def test_after_a_restart_a_redelivered_part_does_not_undo_its_correction():
    sent, key = parts("2024-03-08 10:00", "2024-03-08 10:05"), StageKey("A", "1m", "5m")
    before, after = Live(resample=("5m",)), Live(resample=("5m",))
    before.take([*sent, sent[-1]._replace(close=50.0)])
    after.builder.stage(key).load(before.builder.stages[key].save())
    assert (after.take(sent[-1:], again=True), after.verdicts) == ([], [Verdict.SUPERSEDED])


def test_a_part_that_is_too_late_is_refused():
    live, sent = Live(5, resample=("5m",)), parts("2024-03-08 10:00", "2024-03-08 10:20")
    live.take([*sent[:2], *sent[3:]])
    assert (live.take(sent[2:3]), live.verdicts) == ([], [Verdict.LATE])


def test_with_no_calendar_only_a_first_bar_that_was_joined_late_is_partly_seen():
    first, second = (parts(f"2024-03-0{d} 10:00", f"2024-03-0{d + 1}", "1h") for d in (7, 8))
    wanted = [close_only(whole(first, "2024-03-07")), whole(second, "2024-03-08")]
    assert backfilled(first + second, resample=("1d",)) == wanted
    live = Live(0, resample=("1d",))  # It lets go of the first day before the second ends.
    assert [bar for part in first + second for bar in live.take([part])] == wanted


@pytest.mark.parametrize("missed", [slice(0, 100), slice(100, 220), slice(300, 390)])
def test_a_day_that_was_partly_seen_gives_only_its_close(missed):
    day = session("2024-03-08")
    del day[missed]
    wanted = [close_only(whole(day, "2024-03-08"))]
    assert backfilled(day, calendar="XNYS", resample=("1d",)) == wanted


def test_a_thin_markets_day_is_whole():
    before, day = session("2024-03-07"), random.Random(0).sample(session("2024-03-08"), 15)
    built = backfilled(sorted(before + day), calendar="XNYS", resample=("1d",))
    assert built[1] == whole(day, "2024-03-08")


def test_a_feeds_own_bars_pass_if_they_are_asked_for_or_longer():
    minutes = parts("2024-03-08", "2024-03-08 00:10")
    days = parts("2024-03-01", "2024-03-03", "1d")
    fives = [whole(minutes[at:][:5], f"2024-03-08 00:0{at}", "5m") for at in (0, 5)]
    assert backfilled(days + minutes, resample=("5m",)) == days + fives
    assert backfilled(minutes, resample=("1m", "5m")) == minutes + fives


def test_given_days_and_built_ones_are_one_series_in_whatever_order_they_come():
    days = [*parts("2024-03-04", "2024-03-06", "1d"), *parts("2024-03-08", "2024-03-11", "1d")]
    hours = parts("2024-03-06", "2024-03-08", "1h")
    built = [whole(hours[:24], "2024-03-06"), whole(hours[24:], "2024-03-07")]
    wanted = [*sorted(days + built), whole(days + built, "2024-03-04", "1w")]
    assert built_in_turn(hours + days, resample=("1d", "1w")) == wanted


@given(st.randoms(use_true_random=False), st.sampled_from([None, "XNYS"]))
def test_neither_batches_nor_timers_nor_lateness_change_the_final_bars(chance, calendar):
    chance = random.Random(chance.random())
    options = {"calendar": calendar, "resample": ("1h", "1d", "1w")}
    final = parts("2024-03-07 12:00", "2024-03-12", "30m")
    final = [bar for bar in final if chance.random() < 0.9]
    places = []
    for place, bar in enumerate(final):
        if chance.random() < 0.1:
            places.append((place, bar._replace(close=bar.close + 0.125)))
            place += 0.5
        places.append((place + (chance.uniform(0, 20) if chance.random() < 0.2 else 0), bar))
    sent, live = [bar for _, bar in sorted(places)], Live(**options)
    live.take_at_random(sent, chance)
    assert live.final == backfilled(final, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resample": "7m"}, "7m bars cannot be built from 5m"),
        ({"regular_hours": True}, "regular_hours needs a calendar"),
        ({"resample": "1d", "calendar": "XNYS", "day_ends": "17:00"}, "no effect with XNYS"),
        ({"day_ends": "17:00"}, "no effect without resample"),
        ({"resample": "1d", "day_ends": "5pm"}, "is not like"),
        ({"resample": "1d", "day_ends": "17:00 New_York"}, "time zone"),
        ({"resample": "36h"}, "whole days"),
        ({"resample": "daily bars"}, "resample: "),
    ],
)
def test_a_wrong_combination_is_refused_with_its_reason(options, words):
    closes = pd.Series(100.0, pd.date_range("2024-03-08", periods=50, freq="5min", tz="UTC"))
    with pytest.raises(InputError, match=words):
        estimate(closes, **options)


@pytest.mark.parametrize(
    ("name", "options", "zone", "shift"),
    [
        ("coins", {}, "UTC", "0h"),
        ("currencies", {"day_ends": "17:00 America/New_York"}, NEW_YORK, "7h"),
        ("stocks", {}, "UTC", "0h"),
    ],
)
def test_real_hours_give_the_days_that_pandas_gives(market_data, name, options, zone, shift):
    hours = pd.read_parquet(market_data / f"markets/{name}_1h.parquet")
    dates = (hours.time.dt.tz_convert(zone).dt.tz_localize(None) + pd.Timedelta(shift)).dt.date
    wanted = hours.groupby(["symbol", dates]).agg(AS_PANDAS)
    built = estimate(hours, resample="1d", iterations=10, **options)
    built = built.set_index([built.symbol.astype(str), built.time.dt.date]).sort_index()
    assert built.index.tolist() == wanted.index.tolist()
    assert built.close.tolist() == wanted.close.tolist()
    seen = built.high.notna().to_numpy()
    assert (~seen).sum() <= hours.symbol.nunique()  # The days on which the series begin.
    np.testing.assert_allclose(built[list(AS_PANDAS)][seen], wanted[seen], rtol=1e-13)
