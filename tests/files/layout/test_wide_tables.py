import io

import pandas as pd
import pytest

from streamvol.files.frames import read_frame
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.price_files import DAILY, expected, pairs, quotes, symbols, text

OTHER = quotes([bar.t for bar in DAILY[8:]], start=50, seed=2)


def beside(header, row="{},{},{},{}", form="%F"):
    """DAILY and the shorter OTHER, each with its own dates."""
    right = [(f"{bar.t:{form}}", bar.c) for bar in OTHER] + [("", "")] * 8
    rows = [row.format(f"{a.t:{form}}", a.c, *b) for a, b in zip(DAILY, right, strict=True)]
    return [*header.split("\n"), *rows]


@pytest.mark.parametrize("name", ["ZZZ Call Price", "Acme Value", "Gold Spot", "Swap Rate"])
def test_one_name_that_sounds_like_a_field_does_not_hide_the_other_series(folder, name):
    content = text(f"Date,SPX Index,{name}", "{t:%F},{c},{o}")
    assert symbols(folder.read(content)) == ["SPX Index", name]
    assert pairs(folder.read(content, symbol="SPX Index")) == expected(DAILY)
    assert "SPX Index" in folder.refusal(content, symbol="SPX")


@pytest.mark.parametrize("name", ["Value", "Close", "Daily close", "AAPL.Close"])
def test_a_column_beside_a_named_close_is_named_as_unread_and_can_be_picked(folder, name):
    content = text(f"Date,Growth,{name}", "{t:%F},{c},{o}")
    assert "did not read 'Growth'" in folder.read(content).summaries[0]
    picked = folder.read(content, symbol="Growth")
    assert (symbols(picked), pairs(picked)) == (["Growth"], expected(DAILY))


def test_a_series_whose_name_sounds_like_no_price_is_named_as_unread(folder):
    content = text("Date,Gold,Oil,SPX Total Return", "{t:%F},{o},{h},{c}")
    assert "did not read 'SPX Total Return'" in folder.read(content).summaries[0]
    assert pairs(folder.read(content, symbol="SPX Total Return")) == expected(DAILY)


def test_one_column_is_not_given_the_name_of_another(folder):
    content = text("Date,AAA,BBB", "{t:%F},{o},{c}")
    assert "leave out one" in folder.refusal(content, symbol="BBB", close_column="AAA")
    assert pairs(folder.read(content, symbol="BBB")) == expected(DAILY)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,AAA,Date,BBB", "{},{},{},{}"),
        ("Date,AAA,Date.1,BBB", "{},{},{},{}"),
        ("Date_AAA,AAA,Date_BBB,BBB", "{},{},{},{}"),
        ("AAA Date,Close,BBB Date,Close", "{},{},{},{}"),
        (",AAA,,,BBB", "{},{},,{},{}"),
        ("AAA,,,BBB,", "{},{},,{},{}"),
        ("AAA,Date,BBB,Date", "{1},{0},{3},{2}"),
        ("AAA,,,BBB,\nDate,PX_LAST,,Date,PX_LAST", "{},{},,{},{}"),
        (",AAA,,BBB\nDates,PX_MID,Dates,PX_MID", "{},{},{},{}"),
        (
            "Security,AAA,,Security,BBB\nPeriod,D,,Period,D\n,,,,\nDate,PX_LAST,,Date,PX_LAST",
            "{},{},,{},{}",
        ),
        ("Ticker,Date,Close,Ticker,Date,Close", "AAA,{},{},BBB,{},{}"),
    ],
)
@pytest.mark.parametrize("form", ["%F", "%m/%d/%Y"])
def test_tables_side_by_side_keep_their_own_dates(folder, header, row, form):
    prices = folder.read(beside(header, row, form))
    assert symbols(prices) == ["AAA", "BBB"]
    assert (pairs(prices, "AAA"), pairs(prices, "BBB")) == (expected(DAILY), expected(OTHER))


def test_tables_side_by_side_in_a_frame_or_a_stream(folder):
    frame = pd.read_csv(io.StringIO("\n".join(beside("Date,AAA,Date,BBB", form="%Y%m%d"))))
    assert pairs(read_frame(frame, ReadOptions()), "BBB") == expected(OTHER)
    path = folder.write(frame.to_parquet(), "both.parquet")
    [bars] = stream_prices([path], ReadOptions(symbol="BBB"))
    assert bars.rows[["time", "close"]].tolist() == expected(OTHER)


def test_nameless_tables_side_by_side_are_refused_until_one_is_picked(folder):
    content = beside("Date,Close,Date,Close")
    assert "--close-column NUMBER" in folder.refusal(content)
    assert pairs(folder.read(content, close_column="4")) == expected(OTHER)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Close,Expiry,Strike", "{t:%F},{c},2025-01-17,100"),
        ("Date,Volume,Settlement date,Close", "{t:%F},{v},2025-01-17,{c}"),
        ("", "{t:%F},{o},{h},{l},{c},{v},{t:%F} 23:59:59,{v},{v},{v},{v},0"),
    ],
)
def test_a_second_column_of_dates_need_not_start_a_table(folder, header, row):
    assert pairs(folder.read(text(header, row))) == expected(DAILY)


def test_value_is_a_series_among_other_styles(folder):
    content = text("Date,Growth,Value,Momentum", "{t:%F},{o},{c},{h}")
    assert symbols(folder.read(content)) == ["Growth", "Value", "Momentum"]


@pytest.mark.parametrize("name", ["Price", "VIX Close"])
def test_part_of_one_columns_name_is_not_put_on_another(folder, name):
    content = text(f"Date,SPX Index,{name}", "{t:%F},{c},{o}")
    assert "--close-column" in folder.refusal(content, symbol="SPX")
    assert pairs(folder.read(content, symbol="SPX", close_column="SPX Index")) == expected(DAILY)


@pytest.mark.parametrize("name", ["Expiry", "Expiry date"])
def test_a_date_that_stays_the_same_starts_no_table(folder, name):
    prices = folder.read(text(f"Date,Spot1,{name},Future", "{t:%F},{o},2025-01-17,{c}"))
    assert pairs(prices, "Future") == expected(DAILY)


def test_nameless_dates_may_come_last(folder):
    prices = folder.read(text("AAA,BBB,CCC,", "{c},{o},{h},{t:%Y%m%d}"))
    assert pairs(prices, "AAA") == expected(DAILY)
