import io
import json
import os
import zipfile
from argparse import ArgumentParser
from random import Random

import pandas as pd
import pytest

from streamvol.cli.reading import add_position_arguments, add_reading_arguments, read_positions_from
from streamvol.common.errors import InputError
from streamvol.files.options import ReadOptions
from streamvol.files.positions import read_positions

CASES = int(os.environ.get("STREAMVOL_FUZZ_CASES", "300"))
BOOK = {"AAPL": 1_000_000.0, "MSFT": 2_500.5, "SPY": -1_200_000.0}
FRAME = pd.DataFrame({"symbol": list(BOOK), "value": list(BOOK.values())})


def read(folder, content, name="book.csv", column=None, unit=None, **options):
    path = folder.write(content, name)
    return read_positions(path, ReadOptions(**options), column=column, unit=unit)


def refusal(folder, content, **options):
    with pytest.raises(InputError, match=r"book\.csv: ") as caught:
        read(folder, content, **options)
    return str(caught.value)


def by_day(frame):
    assert str(frame.index.tz) == "UTC"
    return {f"{time:%F}": row.to_dict() for time, row in frame.iterrows()}


PLAIN = "symbol,value\nAAPL,1000000\nMSFT,2500.5\nSPY,-1200000\n"
SAME_BOOK = {
    "plain": PLAIN,
    "no header": PLAIN.partition("\n")[2],
    "unknown names": PLAIN.replace("symbol,value", "Holdings at close\n\nwhat,how much"),
    "amount first": "value,ticker\n1000000,AAPL\n2500.5,MSFT\n-1200000,SPY",
    "row numbers": ",a,b\n0,AAPL,1e6\n1,MSFT,2500.5\n2,SPY,-1.2e6\n",
    "aligned": "Symbol   Market Value\nAAPL   1,000,000\nMSFT   2,500.50\nSPY   (1,200,000)\n",
    "german": "Depot 17\nWKN;Kurswert\nAAPL;1.000.000,00 €\nMSFT;2.500,50 €\nSPY;1.200.000,00- €\n"
    "Summe;197.499,50- €\n",
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "sides": "Ticker,Side,Value\nAAPL,Long,1000000\nMSFT,,2500.5\nSPY,Short,1200000\n",
    "signed sides": "Ticker,Type,Value\nAAPL,long,1000000\nMSFT,long,2500.5\nSPY,short,-1200000\n",
    "kinds": "Ticker,Type,Value\nAAPL,Cash,1000000\nMSFT,Margin,2500.5\nSPY,Short,1200000\n",
    "flags": "Ticker,Short?,Value\nAAPL,no,1000000\nMSFT,,2500.5\nSPY,yes,1200000\n",
    "ratings": "Ticker,Rating,Value\nAAPL,Sell,1000000\nMSFT,Buy,2500.5\nSPY,Buy,-1200000\n",
    "initials": "Ticker,x,Value\nAAPL,L,1000000\nMSFT,L,2500.5\nSPY,S,1200000\n",
    "sign on quantity": "Symbol,Qty,Value\nAAPL,5,1000000\nMSFT,1,2500.5\nSPY,-7,1200000\n",
    "lots": "Symbol,Acquired,Term,Value\nAAPL,2020-01-02,Long,400000\nMSFT,2021-03-04,Long,2500.5\n"
    "AAPL,2022-05-06,Short,600000\nSPY,2022-05-09,Short,-1200000\n",
    "bare total": PLAIN + ",-197499.5\n",
    "net and gross": PLAIN + "\nNet,-197499.5\nGross exposure,2202500.5\n",
    "subtotals": "symbol,value\nAAPL,1000000\nMSFT,2500.5\nTotal longs,1002500.5\nShorts\n"
    "SPY,-1200000\nHedges Total,-1200000\nGRAND TOTAL,-197499.5\n",
    "short last line": "symbol,value,note\nAAPL,1000000,core\nMSFT,2500.5,new\nSPY,-1200000",
    "two accounts": "Account A\nsymbol,value\nAAPL,1000000\n\nAccount B\nsymbol,value\n"
    "MSFT,2500.5\nSPY,-1200000\n",
    "one date": "As of,symbol,value\n" + "".join(f"03/04/2024,{s},{v}\n" for s, v in BOOK.items()),
    "one wide row": "AAPL,MSFT,SPY\n1000000,2500.5,-1200000\n",
    "broker": '"Holdings of account ...123 as of 04:00 PM ET, 2024/03/15"\n\n'
    "Account,Symbol,Description,Qty (Quantity),Price,Mkt Val (Market Value),1D %,Cost,Type\n"
    'X1,FUND**,HELD IN MONEY MARKET,,,$50.00,,,Cash,\n'
    'X1,AAPL,APPLE,"5,000",$200.00,"$1,000,000.00",1%,$9,Cash,\n'
    'X1,MSFT,MICROSOFT,5,$500.10,"$2,500.50",2%,$9,Cash,\n'
    'X1,SPY,SPDR,"-2,000",$600,"-$1,200,000.00",3%,$9,Margin,\n'
    'X1,Cash & equivalents,--,--,--,$100.00,--,--,--,\n'
    'X1,Account Total,--,--,--,"($197,349.50)",--,--,--,\n\n'
    '"Prices are delayed, and are for information only."\n',
    "statement": "Statement,Header,Field Name,Field Value\nStatement,Data,Period,2024\n"
    "Trades,Header,Symbol,Quantity,Proceeds\nTrades,Data,IBM,5,100\n"
    "Held,Header,Currency,Symbol,Quantity,Mult,Value\nHeld,Data,USD,AAPL,5,1,1000000\n"
    "Held,Data,USD,MSFT,5,1,2500.5\nHeld,Data,USD,SPY,-5,1,-1200000\nHeld,Total,USD,,,,-197499.5\n"
    "Forex,Header,Currency,Description,Quantity,Price,Value,Code,Rate\nForex,Data,USD,EUR,9,1,9,x,2\n",
    "json mapping": json.dumps(BOOK),
    "json message": json.dumps({"book": "main", "positions": BOOK}),
    "json by symbol": json.dumps({s: {"value": v, "note": "x"} for s, v in BOOK.items()}),
    "json reply": json.dumps({"account": {"equity": 5}, "positions": FRAME.to_dict("records")}),
    "json lists": json.dumps(FRAME.to_dict("list")),
    "json pairs": json.dumps(list(BOOK.items())),
    "json lines": FRAME.to_json(orient="records", lines=True),
    **{f"json {form}": FRAME.to_json(orient=form) for form in ("columns", "split", "index")},
    "parquet": FRAME.to_parquet(),
    "parquet index": FRAME.set_index("symbol").rename_axis(None).to_parquet(),
}  # fmt: skip


@pytest.mark.parametrize("form", SAME_BOOK)
def test_each_form_gives_the_same_book(folder, form):
    book = read(folder, SAME_BOOK[form])
    assert (book.positions, book.quantities) == (BOOK, None)
    assert "book.csv: 3 positions; " in book.summary
    assert "warning" not in book.summary


def test_a_workbook_and_arrow(folder):
    with pd.ExcelWriter(path := folder.path / "book.xlsx") as workbook:
        pd.DataFrame({"Notes": ["Confidential"]}).to_excel(
            workbook, sheet_name="Cover", index=False
        )
        FRAME.to_excel(workbook, sheet_name="Held", startrow=3, startcol=1, index=False)
    FRAME.to_feather(folder.path / "book.arrow")
    assert read_positions(path).positions == BOOK
    assert read_positions(folder.path / "book.arrow").positions == BOOK


@pytest.mark.parametrize(
    ("cell", "amount"),
    [
        *[(cell, -1200.5) for cell in ("(1,200.50)", "$(1,200.50)", "($1,200.50)", "1,200.50-")],
        *[(cell, -1200.5) for cell in ("−1 200.50", "-$1,200.50", "$-1200.50", "(1200.5) USD")],
        *[(cell, 1200) for cell in ("1'200.-", "+1200", "1.2k", "1_200")],
    ],
)
def test_amounts_as_people_write_them(folder, cell, amount):
    assert read(folder, f"symbol\tvalue\nA\t{cell}\nB\t0.5\n").positions["A"] == amount


def test_a_mark_that_could_be_either_is_told_or_refused(folder):
    book = read(folder, 'symbol,value\nA,"500,000"\nB,20\n')
    assert book.positions["A"] == 500_000
    assert "'500,000' taken to divide thousands (see --positions-decimal)" in book.summary
    assert "'1.234' taken as decimal" in read(folder, "symbol,qty\nA,1.234\nB,500\n").summary
    for content in ("symbol;value\nA;1.234\nB;500\n", "symbol\tvalue\nA\t1.234\nB\t500\n"):
        assert "line 2: the mark in '1.234'" in refusal(folder, content)
        assert read(folder, content, decimal=",").positions == {"A": 1234, "B": 500}
    assert "--positions-decimal ," in refusal(folder, "symbol,value\nA,250.000\n")


def test_values_win_over_quantities_and_the_summary_says_so(folder):
    content = "Symbol,Shares,Multiplier,Market Value\nES,2,50,500000\nA,-3,,-30\n"
    book = read(folder, content)
    assert (book.positions, book.quantities) == ({"ES": 500_000, "A": -30}, None)
    assert "values 'Market Value', not 'Shares' (see --positions-as)" in book.summary
    assert read(folder, content, unit="quantities")[:2] == (None, {"ES": 100, "A": -3})


def test_each_row_may_have_its_own_unit(folder):
    book = read(folder, "symbol,value,quantity\nA,100,\nB,,7\n")
    assert book[:2] == ({"A": 100}, {"B": 7})
    message = json.dumps({"positions": {"A": 100}, "quantities": {"B": 7}})
    assert read(folder, message)[:2] == book[:2]


def test_an_amount_with_no_unit_is_money_unless_a_price_casts_doubt(folder):
    assert "'position' taken as money" in read(folder, "symbol,position\nA,5\n").summary
    content = "symbol,position,price\nA,5,101.5\n"
    assert "--positions-as quantities" in refusal(folder, content)
    assert read(folder, content, unit="quantities").quantities == {"A": 5}


def test_symbols_that_look_like_something_else_are_kept(folder):
    book = {"NET": 5.0, "NA": 1.0, "000001": 2.0, "SUM": 3.0, "Total SA": 4.0, "LONG": 9.0}
    content = ["symbol,value", *(f"{symbol},{value}" for symbol, value in book.items())]
    assert read(folder, content).positions == book
    assert read(folder, "code,shares\n7203,100\n0005,-200\n").quantities == {
        "7203": 100,
        "0005": -200,
    }


def test_net_is_a_symbol_unless_it_is_always_the_sum(folder):
    content = "date,A,B,NET\n2024-01-02,1,2,3\n2024-01-03,1,2,0\n2024-01-04,1,2,{}\n"
    assert list(read(folder, content.format(5)).positions["NET"]) == [3, 0, 5]
    assert "could be a symbol or the sum" in refusal(folder, content.format(3))


def test_symbols_that_differ_only_in_case_get_a_warning(folder):
    assert "warning: 'A' and 'a' differ" in read(folder, "symbol,value\nA,1\na,2\n").summary


def test_what_was_left_out_or_added_up_is_told(folder):
    summary = read(folder, "symbol,value\nA,1\nB,\nA,2\nCash,4\nTotal,9\n").summary
    assert "left out 1 row of cash ('Cash' on line 5)" in summary
    assert "skipped 1 row with no amount ('B' on line 3)" in summary
    assert "added 1 row to an earlier one of the same symbol ('A' on line 4)" in summary
    assert "the total on line 6, '9', is not the sum" in summary


def test_several_currencies(folder):
    content = "symbol,currency,value\nA,USD,1\nB,EUR,2\n"
    assert "'EUR' and 'USD', and currencies are not converted" in refusal(folder, content)
    assert "nothing was converted" in read(folder, content, column="value").summary
    assert read(folder, content.replace("value", "Value in USD")).positions == {"A": 1, "B": 2}
    assert "in $ and €" in refusal(folder, "symbol,value\nA,$1\nB,€2\n")
    assert read(folder, "symbol,value\nA,$1\nB,2 USD\nCash,€3\n").positions == {"A": 1, "B": 2}


HISTORY = {
    "2024-01-02": {"A": 100, "S": -50, "T": 0},
    "2024-01-15": {"A": 120, "S": 0, "T": 7},
    "2024-02-01": {"A": 0, "S": 0, "T": 0},
}
SAME_HISTORY = {
    "long": "date,symbol,value\n2024-01-15,A,120\n2024-01-15,T,7\n2024-01-02,A,60\n"
    "2024-01-02,A,40\n2024-01-02,S,-50\n2024-01-02,Total,50\n2024-02-01,Cash,127\n",
    "no header": "2024-01-02,A,100\n2024-01-02,S,-50\n2024-01-15,A,120\n2024-01-15,T,7\n"
    "2024-02-01,A,0\n",
    "wide": "Book\n\nDatum;A;S;T;Cash;Total\n02.01.2024;100;(50);;1;51\n"
    "15.01.2024;120;-;7;1;128\n01.02.2024;;;;1;1\n",
    "remarks and a total": "date,A,S,T,Remarks\n2024-01-02,100,-50,0,new\n2024-01-15,120,0,7,\n"
    "2024-02-01,0,0,0,flat\nTotal,220,-50,7,\n",
    "compact dates": "date,A,S,T\n20240102,100,-50,0\n20240115,120,0,7\n20240201,0,0,0\n",
    "pandas": pd.DataFrame(HISTORY).T.to_csv(),
    "json": json.dumps(HISTORY),
    "parquet": pd.DataFrame(HISTORY).T.rename(index=pd.Timestamp).to_parquet(),
}  # fmt: skip


@pytest.mark.parametrize("form", SAME_HISTORY)
def test_each_date_is_the_whole_book(folder, form):
    assert by_day(read(folder, SAME_HISTORY[form]).positions) == HISTORY


def test_times_of_day_are_in_the_zone_given(folder):
    content = "date,time,symbol,qty\n2024-01-02,09:30,A,1\n2024-01-02,10:30,A,2\n"
    book = read(folder, content, timezone="America/New_York")
    assert [f"{time:%H:%M}" for time in book.quantities.index] == ["14:30", "15:30"]


def test_a_lone_date_counts_once_its_column_is_named(folder):
    content = "date,symbol,value\n2024-01-02,A,1\n"
    assert "taken as held throughout" in read(folder, content).summary
    assert by_day(read(folder, content, time_column="date").positions) == {"2024-01-02": {"A": 1}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("symbol,value\n", "has a header but no rows"),
        ("symbol,value\nA,1\nB,lots\n", "line 3: 'lots' under 'value' is not a number"),
        ("symbol,value\nA,1\nB,#N/A\n", "line 3: '#N/A'"),
        ("symbol,value\nA,1.5\nB,2.5\nC,#N/A\n", "line 4: '#N/A'"),
        ("symbol,value\nA,1\nB,inf\n", "line 3: 'inf'"),
        ("A,1\nB,lots\nC,2\nD,3\nE,4\n", "line 2: 'lots'"),
        ("symbol,value\nA,1\n,5\nB,2\n", "line 3 has the amount '5' but no symbol"),
        ("symbol,value\nA,5\nB,7\nC,$12,345.67\n", "line 4 has 3 cells"),
        ("symbol,value\nA,1,000\nB,2,500\n", "line 2 has 3 cells"),
        ("symbol,side,value\nA,long,-1\n", "line 2: 'long' under 'side' does not go with"),
        ("symbol,side,value\nA,hedge,1\n", "'hedge' under 'side' is neither long nor short"),
        ("symbol,value\nA,1\nShort positions\nB,2\n", "line 3: the amounts under the heading"),
        ("symbol,value\nA,1\nB,2\nNET,3\n", "line 4: 'NET' could be a symbol or the sum"),
        ("symbol,weight\nA,0.6\nB,0.4\n", "'weight' has weights"),
        ("symbol,price\nA,10.5\n", "no column of values or quantities"),
        ("symbol,Value ($000)\nA,5\n", "thousands or millions"),
        ("symbol,value,value\nA,1,2\n", "--positions-column NUMBER"),
        ("symbol,value\nA,1\n\nsymbol,shares\nB,2\n", "each start a table of positions"),
        ("date,close\n2024-01-02,5\n2024-01-03,6\n", "no column of symbols"),
        ("date,symbol,value\n2024-01-02,A,1\n,B,2\n", "line 3: 'date' has no time"),
        ("date,symbol,value\n01/02/2024,A,1\n01/03/2024,A,2\n", "--positions-date-order dmy"),
        ("date,A\n2024-01-02,1\n2024-01-02,2\n", "line 3 gives 'A' a second amount"),
        ("date,symbol,qty\n2020-01-02,A,1\n2021-01-04,B,1\n2022-01-03,C,1\n", "trades or lots"),
        ("date,symbol,side,qty\n2020-01-02,A,buy,2\n2021-01-04,A,sell,1\n", "trades or lots"),
    ],
)
def test_refusals_name_the_cause(folder, content, cause):
    assert cause in refusal(folder, content)


def test_an_archive_of_several_files_is_refused(folder):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", PLAIN)
        archive.writestr("b.csv", PLAIN)
    assert "holds several files" in refusal(folder, packed.getvalue())


def test_ten_thousand_positions_and_their_total(folder):
    book = {f"S{number}": float(number - 4000) for number in range(10_000)}
    rows = [f'{symbol},"{value:,.2f}"' for symbol, value in book.items()]
    found = read(folder, ["symbol,value", *rows, f"Total,{sum(book.values())}"])
    assert found.positions == book
    assert "warning" not in found.summary


def test_the_flags_for_prices_do_not_apply(folder, capsys):
    parser = ArgumentParser()
    parser.add_argument("--positions")
    add_reading_arguments(parser)
    add_position_arguments(parser)
    path = folder.write("a;b;c\nA;1.234;9\n")
    flags = "--decimal . --symbol-column c --positions-decimal , --positions-column b"
    args = parser.parse_args(["--positions", path, *flags.split(), "--positions-as", "quantities"])
    assert read_positions_from(args).quantities == {"A": 1234}
    assert "1 position; quantities 'b'" in capsys.readouterr().err


def test_damage_gives_a_book_or_a_refusal(folder):
    random = Random(1)
    texts = [text for text in (SAME_BOOK | SAME_HISTORY).values() if isinstance(text, str)]
    tokens = [*',;\t"\n()-.{}[]0', "", "Total", "1e308", "null", "2024-01-02", "short", "date"]
    refused = 0
    for _ in range(CASES):
        text = random.choice(texts)
        for _ in range(random.randint(1, 3)):
            at = random.randrange(len(text) + 1)
            text = text[:at] + random.choice(tokens) + text[at + random.choice((0, 1, 9)) :]
        try:
            assert "\n" not in read(folder, text).summary
        except InputError:
            refused += 1
    assert 0 < refused < CASES
