"""Rules that the downloads of exchanges need, each on inputs of its kind."""

import json
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.support.price_files import (
    DAILY,
    every,
    expected,
    lines,
    pairs,
    quotes,
    symbols,
    text,
    utc,
    weekdays,
)

HOUR = timedelta(hours=1)
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    "name", ["MARKETPRICE2", "DECILE1", "Mar25", "0.25", "2025-03", "SEP 2025"]
)
def test_a_header_is_a_header_whatever_its_names_end_in(folder, name):
    prices = folder.read(text(f"Date,Close,{name}", "{t:%F},{c},7"))
    assert "close 'Close'" in prices.summaries[0]
    assert symbols(folder.read(text(f"Date,AAA,{name}", "{t:%F},{c},{o}"))) == ["AAA", name]


def test_contract_months_are_names_with_no_name_for_the_dates(folder):
    assert symbols(folder.read(text(",Mar25,Jun25", "{t:%F},{c},{o}"))) == ["Mar25", "Jun25"]


def test_pages_that_repeat_their_header_and_end_in_a_cursor(folder):
    header = "BOARDID;TRADEDATE;SHORTNAME;SECID;OPEN;LOW;HIGH;CLOSE;VOLUME;MARKETPRICE2"
    pages = [
        ["history", "", *lines(header, "B;{t:%F};Образец;ZZ;{o};{l};{h};{c};{v};{c}", page)]
        for page in (DAILY[:25], DAILY[25:])
    ]
    cursor = ["", "history.cursor", "", "INDEX;TOTAL;PAGESIZE", "0;43;25", ""]
    prices = folder.read("\n".join([*pages[0], *cursor, *pages[1], *cursor]).encode("cp1251"))
    assert (symbols(prices), pairs(prices)) == (["ZZ"], expected(DAILY))
    assert prices.bars.rows["high"].tolist() == [bar.h for bar in DAILY]


@pytest.mark.parametrize("separator", ";,\t")
def test_a_spare_last_cell_refuses_nothing(folder, separator):
    rows = lines(row="{t:%F},{o},{h},{l},{c},{v},{c}")
    prices = folder.read([row.replace(",", separator) for row in rows])
    assert pairs(prices) == expected(DAILY)
    assert "7 cells under 6 names" in prices.summaries[0]


def test_nor_does_it_in_a_wide_table_or_in_one_row(folder):
    prices = folder.read(text("Date;AAA;BBB", "{t:%F};{c};{o};{h}"))
    assert symbols(prices) == ["AAA", "BBB"]
    assert "column 4" in prices.warnings[0]
    rows = lines()
    rows[5] += ",12.5"
    prices = folder.read(rows)
    assert pairs(prices) == expected(DAILY)
    assert "a spare last cell in 1 row (line 6)" in prices.summaries[0]


def test_a_spare_cell_that_shifts_the_prices_is_refused(folder):
    content = text("Date;Open;High;Low;Close", "{t:%F};7;{o};{h};{l};{c}")
    assert "mend the header" in folder.refusal(content)


def ranges(bars, step, form="%d.%m.%Y %H:%M"):
    return [
        f"{bar.t.astimezone(BERLIN):{form}} - {(bar.t + step).astimezone(BERLIN):{form}},{bar.c}"
        for bar in bars
    ]


@pytest.mark.parametrize("step", [HOUR, HOUR / 4])
@pytest.mark.parametrize("day", [utc(2023, 3, 25, 20), utc(2023, 10, 28, 20)])
@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S (%Z)"])
def test_a_range_of_times_stands_for_its_start(folder, step, day, form):
    bars = quotes(every(step, day, 40))
    prices = folder.read(["mtu（cet/cest）,Day-ahead Price [EUR/MWh]", *ranges(bars, step, form)])
    assert pairs(prices) == expected(bars)


def test_zones_stated_only_around_a_change_of_the_clocks(folder):
    bars = quotes(every(HOUR, utc(2023, 10, 15), 400))
    rows = ranges(bars, HOUR)
    rows[335:339] = ranges(bars[335:339], HOUR, "%d.%m.%Y %H:%M (%Z)")
    rows = [row.replace(",", ",BZN|XX,") + "," for row in rows]
    assert pairs(
        folder.read(["MTU (CET/CEST),Area,Spot Price (EUR),Trading Period (CET)", *rows])
    ) == expected(bars)


@pytest.mark.parametrize("dash", ["-", " - "])
def test_a_column_of_ranges_beside_the_dates(folder, dash):
    bars = quotes(every(HOUR, utc(2024, 1, 15), 30))
    content = text(
        "Date,Hour,Price", lambda b: f"{b.t:%F,%H:%M}{dash}{b.t + HOUR:%H:%M},{b.c}", bars
    )
    assert pairs(folder.read(content)) == expected(bars)


def test_a_row_with_no_price_has_no_time_to_check(folder):
    bars = quotes(every(HOUR, utc(2023, 3, 25, 22), 8))
    rows = ["Time,Price", *ranges(bars, HOUR)]
    skipped = "26.03.2023 02:00 - 26.03.2023 03:00,"
    for row in (skipped, skipped + "n/e", "03/31/2023 00:00,", "26.03.2023 09:00 IST,"):
        prices = folder.read([*rows[:4], row, *rows[4:]], timezone="Europe/Berlin")
        assert pairs(prices) == expected(bars)
    assert "skipped 2023" in folder.refusal([*rows, skipped + "5"], timezone="Europe/Berlin")


def test_but_it_still_places_the_hour_that_the_clocks_repeat(folder):
    bars = quotes(every(HOUR, utc(2023, 10, 28, 21), 8))
    rows = ranges(bars, HOUR)
    rows[3] = rows[3].partition(",")[0] + ","
    prices = folder.read(["Time,Price", *rows], timezone="Europe/Berlin")
    assert pairs(prices) == expected(bars[:3] + bars[4:])


@pytest.mark.parametrize(
    ("start", "written", "era"),
    [
        (2023, lambda t: f"{t.year - 1911}/{t:%m/%d}", "Republic of China"),
        (2010, lambda t: f"{t.year - 1911:3}/{t:%m/%d}", "Republic of China"),
        (2023, lambda t: f"{t.year - 1911}年{t.month}月{t.day}日", "Republic of China"),
        (2023, lambda t: f"{t.year - 1911}{t:%m%d}", "Republic of China"),
        (2023, lambda t: f"R{t.year - 2018}.{t.month}.{t.day}", "Japan"),
        (2023, lambda t: f"{t:%d/%m}/{t.year + 543}", "Buddhist"),
    ],
)
def test_years_of_other_eras(folder, start, written, era):
    bars = quotes(weekdays(utc(start, 12, 1), 100))
    prices = folder.read(text("日期,收盤價", lambda bar: f"{written(bar.t)},{bar.c}", bars))
    assert pairs(prices) == expected(bars)
    assert era in prices.summaries[0]


def test_a_year_that_lost_a_digit_is_of_no_other_era(folder):
    prices = folder.read([*lines(), "102-01-05,1,1,1,1,1"])
    assert pairs(prices) == expected(DAILY)


LEVELS = {
    "asks[1].price,bids[1].price,asks[0].price,asks[0].amount,bids[0].price": {},
    "AskPrice2,BidPrice2,AskPrice1,AskVolume1,BidPrice1": {},
    "ask_px_01,bid_px_01,ask_px_00,ask_sz_00,bid_px_00": {},
    "L2 Ask,L2 Bid,L1 Ask,L1 Ask Size,L1 Bid": {},
    "a,b,c,d,e": {"bid_column": "e", "ask_column": "c"},
}


@pytest.mark.parametrize("names", LEVELS)
def test_the_mid_of_a_book_is_that_of_its_best_level(folder, names):
    rows = [f"A,2024-01-02 09:30:0{n},{110 + n},90,{101 + n},5,{100 + n}" for n in range(7)]
    prices = folder.read([f"symbol,time,{names}", *rows], trades=True, **LEVELS[names])
    assert prices.bars.rows["close"].tolist() == [100.5 + n for n in range(7)]


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("seconds", [(1, 2, 9, 11, 30, 47), (1.25, 1.5, 9.1, 11.7, 30.2, 31.9)])
def test_a_few_rows_of_trades_point_to_the_flag(folder, count, seconds):
    rows = [f"2024-01-02 09:30:{second:06.3f},100.5,7" for second in seconds[:count]]
    refusal = folder.refusal(["time,price,size", *rows])
    assert "--trades" in refusal
    assert "--interval" not in refusal


@pytest.mark.parametrize(
    "pair", [("BRK B", "BRKB"), ("aapl", "AAPL"), ("é", "e\u0301"), ("A", "Ａ")]
)
def test_symbols_that_look_alike_get_a_warning(folder, pair):
    long = text("Date,Symbol,Close", f"{{t:%F}},{pair[0]},{{c}}\n{{t:%F}},{pair[1]},{{o}}")
    wide = json.dumps(
        [{"Date": f"{b.t:%F}", f"x{pair[0]}": b.c, f"x{pair[1]}": b.o} for b in DAILY]
    )
    for content in (long, wide):
        prices = folder.read(content)
        assert len(symbols(prices)) == 2
        assert "differ only in case, spacing or Unicode form" in prices.warnings[0]
        assert prices.warnings[0] in prices.summaries[0]


@pytest.mark.parametrize(
    "row",
    [
        lambda b: f"01{b.t:%Y%m%d}ZZZZ4   {'A, B 12' * (b.v % 2):10}{b.v:013}{b.c * 100:013.0f}",
        lambda b: f"{b.t:%Y%m%d}ZZZZ{b.c * 100:09.0f}X",
    ],
)
def test_fixed_width_fields_are_refused_with_a_cure(folder, row):
    refusal = folder.refusal(["00HEAD 2024", *lines("", row), "99TAIL"])
    assert "fixed-width" in refusal
    assert "read_fwf" in refusal
