import pytest

from tests.support.price_files import DAILY, expected, lines, pairs, quotes, symbols, text

CLOSES = pytest.approx([bar.c for bar in DAILY])


def split(bar):
    """The shares that one of this day's has become by the end."""
    return 4 if bar.t < DAILY[20].t else 1


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("DATE,PERMNO,SHRCD,EXCHCD,SICCD,SHROUT,PRC,RET", "{t:%Y%m%d},ID,11,1,2810,9100,{c},0.01"),
        ("PERMNO,DlyCalDt,DlyCap,DlyPrc", "ID,{t:%F},{v},{c}"),
        ("Stkcd,Trddt,Opnprc,Hiprc,Loprc,Clsprc", "ID,{t:%F},{o},{h},{l},{c}"),
        ("gvkey,iid,datadate,cshoc,prccd", "ID,01,{t:%Y%m%d},{v},{c}"),
    ],
)
def test_an_id_and_a_price_are_found_among_many_columns(folder, header, row):
    first, second = (row.replace("ID", code) for code in ("000002", "90001"))
    prices = folder.read(lines(header, first) + lines("", second))
    assert (symbols(prices), pairs(prices, "90001")) == (["000002", "90001"], expected(DAILY))


def test_a_minus_sign_marks_a_midpoint(folder):
    prices = folder.read(text("date,PRC", lambda b: f"{b.t:%F},{b.c if b.t.day % 2 else -b.c}"))
    assert pairs(prices) == expected(DAILY)
    assert "midpoint" in prices.summaries[0]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("PRC,CFACPR", lambda b: (b.c * split(b), split(b))),
        ("prccd,ajexdi", lambda b: (b.c * split(b), split(b))),
        ("close,adj_factor", lambda b: (b.c * split(b), split(b))),
        ("close,adj_factor", lambda b: (b.c * split(b), 12 / split(b))),
        ("close,adj_factor", lambda b: (b.c, split(b))),
        ("close,adj_factor", lambda b: (b.c * split(b), "" if b in DAILY[20:21] else split(b))),
        ("close,adj_factor", lambda b: (b.c * split(b), "" if b in DAILY[17:24] else split(b))),
    ],
)
def test_a_factor_takes_out_a_split(folder, header, cells):
    content = text(f"date,{header}", lambda b: "{:%F},{},{}".format(b.t, *cells(b)), DAILY[::-1])
    assert folder.read(content).bars.rows["close"].tolist() == CLOSES


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Last,Settle", "{t:%F},,{c}"),
        ("Date,Last,Settle", "{t:%F},{o},{c}"),
        ("Date,Last,Settle", "{t:%F},{c},0.0"),
        ("Date,Close,Settle", "{t:%F},,{c}"),
    ],
)
def test_a_future_closes_at_its_settlement_unless_that_is_empty(folder, header, row):
    assert pairs(folder.read(text(header, row))) == expected(DAILY)


def test_a_bar_with_no_header_may_grow_a_thousandfold(folder):
    bars = [quotes([bar.t], 100 * 1.2**n, n)[0] for n, bar in enumerate(DAILY)]
    bars = [bar._replace(h=round(bar.h * 1.08, 2), l=round(bar.l * 0.92, 2)) for bar in bars]
    rows = folder.read(text("", "{s},{o},{h},{l},{c},{v}", bars)).bars.rows
    assert rows[["high", "low"]].tolist() == [(bar.h, bar.l) for bar in bars]


def test_a_vendors_number_is_no_name(folder):
    name = "Acme_1_1_2024-1_31_2024_historical_data_coinmarketcap.csv"
    assert symbols(folder.read(text("timeOpen;name;close", "{t:%F};2781;{c}"), name)) == ["Acme"]
