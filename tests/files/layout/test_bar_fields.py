"""Every column of a bar can be named, and none is left unread in silence."""

import pandas as pd
import pytest

import streamvol
from streamvol.common.errors import InputError
from streamvol.files.options import ReadOptions
from tests.support.price_files import DAILY, expected, pairs, symbols, text

UNKNOWN = "jour,aa,bb,cc,dd,ee"
FLAGS = {
    f"{role}_column": name
    for role, name in zip(
        ("open", "high", "low", "close", "volume"), ("aa", "bb", "cc", "dd", "ee"), strict=True
    )
}
WHOLE = [bar[1:] for bar in DAILY]


def bars(prices):
    return prices.bars.rows[["open", "high", "low", "close", "volume"]].tolist()


def test_every_column_can_be_named_or_numbered(folder):
    prices = folder.read(text(UNKNOWN), **FLAGS)
    assert (bars(prices), prices.warnings) == (WHOLE, [])
    numbers = {flag: str(number) for number, flag in enumerate(FLAGS, 2)}
    assert bars(folder.read(text(""), **numbers)) == WHOLE


def test_a_flag_outranks_a_name(folder):
    content = text("Date,Open,High,Low,Close,Volume,Lots", "{t:%F},{o},{h},{l},{c},1,{v}")
    assert bars(folder.read(content, volume_column="Lots")) == WHOLE


def test_a_flag_names_a_column_under_each_symbol(folder):
    content = text(",A,A,B,B\nDate,Close,Lots,Close,Lots", "{t:%F},{c},1,{o},2")
    rows = folder.read(content, volume_column="Lots").bars.rows
    assert set(rows[["series", "volume"]].tolist()) == {(0, 1), (1, 2)}


def test_an_unknown_close_keeps_the_rest_of_its_bar(folder):
    prices = folder.read(text("date,ouv,haut,bas,fin,vol"), close_column="fin")
    assert bars(prices) == WHOLE
    assert "close 'fin' (open 'ouv', high 'haut'" in prices.summaries[0]


@pytest.mark.parametrize(
    ("header", "options", "told"),
    [
        (UNKNOWN, {"close_column": "dd"}, "'aa', 'bb', 'cc', 'ee', which may be part of a bar"),
        ("Date,aa,bb,cc,Close,Volume", {}, "(see --open-column, --high-column, --low-column)"),
        (
            "Date,Open,High,Low,Close,Kolo",
            {},
            "'Kolo', which may be part of a bar (see --volume-column)",
        ),
        ("Date,Erst,High,Low,Close,Volume", {}, "'Erst'"),
        ("", {"close_column": "5"}, "column 2, column 3, column 4, column 6"),
    ],
)
def test_what_looks_like_part_of_a_bar_is_reported(folder, header, options, told):
    prices = folder.read(text(header), **options)
    assert pairs(prices) == expected(DAILY)
    assert told in prices.summaries[0]
    assert told in prices.warnings[0]


def test_it_is_reported_in_a_long_table_and_in_python(folder):
    path = folder.write(text("Date,Symbol,bb,cc,Close", "{t:%F},A,{h},{l},{c}"))
    with pytest.warns(UserWarning, match="'bb', 'cc'.*high_column="):
        streamvol.estimate(path, iterations=10)
    frame = streamvol.estimate(pd.read_csv(path), iterations=10, high_column="bb", low_column="cc")
    assert len(frame) == len(DAILY)


def test_other_columns_are_not_reported(folder):
    content = text("Date,Symbol,Bid,Ask,Close,VWAP,Trades", "{t:%F},A,{l},{h},{c},{o},{v}")
    assert folder.read(content).warnings == []


def test_a_field_needs_one_series_and_the_right_kind_of_row(folder):
    content = text("Date,AAA,BBB,CCC", "{t:%F},{c},{o},{v}")
    assert "--volume-column needs one series" in folder.refusal(content, volume_column="CCC")
    for options in ({"bid_column": "a", "ask_column": "b"}, {"trades": True, "open_column": "a"}):
        with pytest.raises(InputError, match="have no"):
            ReadOptions(**options)
    with pytest.raises(InputError, match="both a bid column and an ask column"):
        ReadOptions(trades=True, bid_column="a")


def test_times_in_several_columns_can_be_named(folder):
    content = text("a,m,j,Close", "{t:%Y},{t:%m},{t:%d},{c}")
    assert pairs(folder.read(content, time_column="a,m,j")) == expected(DAILY)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,AAA,BBB,AAA", "{t:%F},{c},{o},{c}"),
        ("Date,AAA,Date,BBB,Date,AAA", "{t:%F},{c},{t:%F},{o},{t:%F},{c}"),
        (",AAA,BBB,AAA\nDate,Close,Close,Close", "{t:%F},{c},{o},{c}"),
    ],
)
def test_a_repeated_column_is_read_once(folder, header, row):
    prices = folder.read(text(header, row))
    assert (symbols(prices), prices.warnings) == (["AAA", "BBB"], [])
    assert pairs(prices, "AAA") == expected(DAILY)


def test_a_repeated_column_that_differs_is_named(folder):
    content = text("Date,AAA,BBB,AAA", "{t:%F},{c},{o},{h}")
    prices = folder.read(content)
    assert pairs(prices, "AAA") == expected(DAILY)
    assert prices.warnings == [
        "did not read a second 'AAA' (column 4), which differs from the first"
    ]
    assert folder.read(content, close_column="4").bars.rows["close"][0] == DAILY[0].h
    assert "--close-column" in folder.refusal(text("Date,AAA,AAA", "{t:%F},{c},{o}"))
