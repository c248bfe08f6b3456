"""Doing what a refusal says leads to the right result. Other refusals' advice is followed beside
the tests of the rules that raise them."""

from datetime import timedelta

import pytest

from tests.support.price_files import DAILY, INTRADAY, every, expected, pairs, quotes, text, utc

SKIPPED_HOUR = quotes(every(timedelta(hours=1), utc(2024, 3, 10, 5), 6))
CASES = {
    "no times": (
        text("A,B,D,When,Close", "x,y,z,{s},{c}"),
        {},
        "--time-column",
        {"time_column": "When"},
        DAILY,
    ),
    "row numbers as times": (
        text("Date,Close,When", "{n},{c},{t:%F}"),
        {"time_column": "Date"},
        "--time-column",
        {"time_column": "When"},
        DAILY,
    ),
    "words as prices": (
        text("Date,Close,Px1", "{t:%F},shut,{c}"),
        {},
        "--close-column",
        {"close_column": "Px1"},
        DAILY,
    ),
    "two of a name": (
        text("Date,Close,Close", "{t:%F},{o},{c}"),
        {"close_column": "Close"},
        "a number",
        {"close_column": "3"},
        DAILY,
    ),
    "wrong order": (
        text("Date,Close", "{t:%d/%m/%Y},{c}"),
        {"date_order": "mdy"},
        "--date-order",
        {"date_order": "dmy"},
        DAILY,
    ),
    "wrong mark": (
        text("Date;Close", lambda b: f"{b.t:%F};{b.c:.2f}".replace(".", ",")),
        {"decimal": "."},
        "--decimal",
        {"decimal": ","},
        DAILY,
    ),
    "wrong encoding": (
        text("Date,Clôture", "{t:%F},{c}").encode("cp1252"),
        {"encoding": "utf-8"},
        "--encoding",
        {"encoding": "cp1252"},
        DAILY,
    ),
    "wrong zone": (
        text("Time,Close", lambda b: f"{b.t - timedelta(hours=5):%F %T},{b.c}", SKIPPED_HOUR),
        {"timezone": "America/New_York"},
        "Etc/GMT+5",
        {"timezone": "Etc/GMT+5"},
        SKIPPED_HOUR,
    ),
    "coarse times": (
        text("Date,Close,Stamp", "{t:%F},{c},{s}", INTRADAY),
        {},
        "--time-column",
        {"time_column": "Stamp"},
        INTRADAY,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_flag_that_is_named_settles_it(folder, case):
    content, given, advice, advised, bars = CASES[case]
    assert advice in folder.refusal(content, **given)
    assert pairs(folder.read(content, **advised)) == expected(bars)
