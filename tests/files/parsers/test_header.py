import pytest

from tests.support.price_files import (
    DAILY,
    HEADER,
    expected,
    lines,
    pairs,
    quotes,
    symbols,
    text,
    utc,
    weekdays,
)

OTHER = quotes([bar.t for bar in DAILY], start=50, seed=2)
TWO = [f"{a.t:%F},{a.c},{b.c},{a.v},{b.v}" for a, b in zip(DAILY, OTHER, strict=True)]
TWO_BY_SYMBOL = [f"{a.t:%F},{a.c},{a.v},{b.c},{b.v}" for a, b in zip(DAILY, OTHER, strict=True)]


@pytest.mark.parametrize(
    "header",
    [
        f"Daily prices\n\n{HEADER}",
        f'"Prices, 2023 to 2024",,,,,\n,,,,,\n{HEADER}',
        f"Exported,2024-02-20\nRows,43\nSince,2023-12-20,43\n{HEADER}",
        f"# a comment\n# and another\n{HEADER}",
        f"{HEADER}\n,USD,USD,USD,USD,shares",
        f",Prices,,,,Trading\n{HEADER}",
        "\n".join(["A long disclaimer, in many lines"] * 300 + [HEADER]),
        "",
        "Some index\nCopyright 2024",
        "0,1,2,3,4,5",
    ],
    ids=lambda header: header[:25],
)
def test_the_table_is_found_under_whatever_comes_first(folder, header):
    prices = folder.read(text(header))
    assert pairs(prices) == expected(DAILY)
    assert prices.bars.rows["volume"].tolist() == [bar.v for bar in DAILY]


def test_details_between_the_names_and_the_rows_are_passed_over(folder):
    prices = folder.read(
        text("Date,DEXUSEU\nUnit,USD\nMultiplier,1\nUpdated,2024-02-20", "{t:%F},{c}")
    )
    assert pairs(prices) == expected(DAILY)
    assert symbols(prices) == ["DEXUSEU"]


def test_a_header_may_leave_out_the_name_of_the_row_names(folder):
    assert pairs(folder.read(text('"Open","Close"', '"{t:%F}",{o},{c}'))) == expected(DAILY)
    assert pairs(folder.read(text('"Date","Close"', '"{n}",{t:%F},{c}'))) == expected(DAILY)


def test_a_name_may_run_over_two_rows(folder):
    assert pairs(folder.read(text(",,Adj\nDate,Close,Close", "{t:%F},{o},{c}"))) == expected(DAILY)


def test_a_row_of_tickers_names_the_series(folder):
    prices = folder.read(text("Price,Close,Open\nTicker,AAPL,AAPL\nDate,,", "{t:%F},{c},{o}"))
    assert (pairs(prices), symbols(prices)) == (expected(DAILY), ["AAPL"])
    assert "skipped" not in prices.summaries[0]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("Price,Close,Close,Volume,Volume\nTicker,AAPL,C,AAPL,C\nDate,,,,", TWO),
        (",Close,,Volume,\n,AAPL,C,AAPL,C\nDate,,,,", TWO),
        ("Ticker,AAPL,AAPL,C,C\nPrice,Close,Volume,Close,Volume\nDate,,,,", TWO_BY_SYMBOL),
        (",AAPL,,C,\nDate,Close,Volume,Close,Volume", TWO_BY_SYMBOL),
        ("Date,AAPL.Close,AAPL.Volume,C.Close,C.Volume", TWO_BY_SYMBOL),
        ("Date,Close_AAPL,Close_C,Volume_AAPL,Volume_C", TWO),
        ("Date,Close (AAPL),Close (C),Volume (AAPL),Volume (C)", TWO),
    ],
    ids=range(7),
)
def test_a_header_may_give_each_field_for_each_symbol(folder, header, rows):
    prices = folder.read([header, *rows])
    assert symbols(prices) == ["AAPL", "C"]
    assert (pairs(prices, "AAPL"), pairs(prices, "C")) == (expected(DAILY), expected(OTHER))
    assert prices.bars.rows["volume"].tolist() == [bar.v for bar in DAILY + OTHER]


def test_a_series_may_start_with_more_blanks_than_the_header_is_looked_for_in(folder):
    rows = [f"{day:%F},." for day in weekdays(utc(2020, 1, 1), 1000)]
    assert pairs(folder.read(["DATE,DGS10", *rows, *lines("", "{t:%F},{c}")])) == expected(DAILY)
