import pytest

from tests.support.price_files import DAILY, HEADER, expected, pairs, quotes, symbols, text

DAYS = [bar.t for bar in DAILY]


def wide(names, starts=None):
    walks = [quotes(DAYS, start, seed) for seed, start in enumerate(starts or [100] * len(names))]
    rows = [
        ",".join([f"{day:%F}", *(str(walk[n].c) for walk in walks)]) for n, day in enumerate(DAYS)
    ]
    return [",".join(["Date", *names]), *rows], walks


@pytest.mark.parametrize(
    "header",
    [
        HEADER.upper(),
        HEADER.lower(),
        "<DATE>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>",
        "t,o,h,l,c,v",
        "date,1. open,2. high,3. low,4. close,5. volume",
        "Date,Open Price,High Price,Low Price,Closing Price (USD),Volume BTC",
        "Datum,Eröffnung,Hoch,Tief,Schlusskurs,Volumen",
        "Fecha,Apertura,Máximo,Mínimo,Cierre,Volumen",
        "Date,Ouverture,Plus haut,Plus bas,Clôture,Volume",
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen",
        "Дата,Открытие,Максимум,Минимум,Закрытие,Объем",
        "日付,始値,高値,安値,終値,出来高",
        "Dyddiad,Agor,Uchel,Isel,Cau,Cyfaint",
    ],
)
def test_every_field_is_found_whatever_the_names(folder, header):
    rows = folder.read(text(header)).bars.rows
    assert rows[["open", "high", "low", "close", "volume"]].tolist() == [bar[1:] for bar in DAILY]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Prev Close,Last,Close", "{t:%F},{o},{h},{c}"),
        ("Date,Price,Open,Change %", "{t:%F},{c},{o},1.5%"),
        ("Date,Bid,Ask,Mid", "{t:%F},{l},{h},{c}"),
        ("Date,BidClose,AskClose", "{t:%F},{c},{h}"),
        (",Date,DJIA,Volume,Return", "{n},{t:%F},{c},{v},0.01"),
        ("Date,DJIA,Year,Weekday", "{t:%F},{c},{t:%Y},{t:%w}"),
        (",open_time,close_price,close_time", "{t:%F} 00:00:00+01:00,9{n:02}15.0,{c},163015.0"),
        ("Date,Index", "{t:%F},{c}"),
        ("Date,Close,Adj Close", "{t:%F},{c},"),
    ],
)
def test_the_close_is_told_from_its_neighbours(folder, header, row):
    assert pairs(folder.read(text(header, row))) == expected(DAILY)


def test_the_adjusted_close_is_read_and_the_range_scaled_to_it(folder):
    content = text("Date,High,Close,Adj Close", lambda b: f"{b.t:%F},{4 * b.h},{4 * b.c},{b.c}")
    prices = folder.read(content)
    assert pairs(prices) == expected(DAILY)
    assert prices.bars.rows["high"].tolist() == [bar.h for bar in DAILY]
    assert folder.read(content, close_column="close").bars.rows["close"][0] == 4 * DAILY[0].c


@pytest.mark.parametrize(
    "row",
    [
        "{s},{o},{h},{l},{c},{v}",
        "{s},{l},{h},{o},{c},{v}",
        "{s},{o},{c},{h},{l},{v}",
        "{n},{t:%F},{o},{h},{l},{c},{v}",
        "AAPL,{t:%Y%m%d},{o},{h},{l},{c},{v}",
        "{t:%F},{o},{h},{l},{c},{c},{v}",
        "{t:%F},{c},{v}",
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_without_a_header_the_fields_are_known_by_how_they_lie(folder, row, direction):
    rows = folder.read(text("", row, DAILY[::direction])).bars.rows
    assert rows[["close", "volume"]].tolist() == [(bar.c, bar.v) for bar in DAILY]


@pytest.mark.parametrize(
    ("header", "row", "close"),
    [
        ("", "{t:%F},{o},{c}", "3"),
        ("Date,Close,Close", "{t:%F},{o},{c}", "3"),
        ("Date,Open,High,Low,Ende", "{t:%F},{o},{h},{l},{c}", "ende"),
        ("Date,Bid,Ask", "{t:%F},{c},{h}", "Bid"),
        ("Symbol,Date,Morning,Evening", "A,{t:%F},{o},{c}", "Evening"),
        ("Date,Open", "{t:%F},{c}", "Open"),
    ],
)
def test_a_doubtful_close_is_refused_until_it_is_named(folder, header, row, close):
    assert "--close-column" in folder.refusal(text(header, row))
    assert pairs(folder.read(text(header, row), close_column=close)) == expected(DAILY)


def test_a_mistyped_column_gets_a_suggestion(folder):
    assert "did you mean 'Close'" in folder.refusal(text(), close_column="Clsoe")


@pytest.mark.parametrize(
    "names",
    [
        ["AAPL", "MSFT"],
        ["C", "V"],
        ["AAPL", "SPOT"],
        ["aapl", "c", "t"],
        ["7203", "6758"],
        ["A", "C", "D", "F", "LOW", "O", "S", "T", "XOM", "IBM", "GE", "KO"],
        ["Gold", "Silver", "Oil", "Copper"],
    ],
    ids="-".join,
)
def test_each_column_of_a_wide_file_is_a_series(folder, names):
    content, walks = wide(names, [10.0 * 3**n for n in range(len(names))])
    prices = folder.read(content)
    assert symbols(prices) == names
    assert [pairs(prices, name) for name in names] == [*map(expected, walks)]


def test_four_series_that_keep_their_ranks_are_not_taken_for_a_bar(folder):
    names = ["North", "East", "South", "West"]
    assert symbols(folder.read(wide(names, [100, 112, 90, 106])[0])) == names


def test_a_series_of_a_wide_file_may_start_late(folder):
    prices = folder.read(
        text("Date,A,B", lambda b: f"{b.t:%F},{b.c},{b.c if b.t.year > 2023 else ''}")
    )
    assert pairs(prices, "B") == expected(bar for bar in DAILY if bar.t.year > 2023)


@pytest.mark.parametrize("title", ["symbol", "Ticker", "Name", "code"])
def test_a_long_file_keeps_its_symbols_as_text(folder, title):
    names = ["005930", "7203"] if title == "code" else ["NA", "null", "007", "TRUE", "MAR"]
    rows = [f"{name},{bar.t:%F},{bar.c}" for bar in DAILY for name in names]
    prices = folder.read([f"{title},date,close", *rows])
    assert symbols(prices) == names
    assert all(pairs(prices, name) == expected(DAILY) for name in names)


def test_series_in_a_column_of_unknown_name_are_refused_until_it_is_named(folder):
    content = [
        "Fund,Date,Close",
        *(f"{n},{b.t:%F},{b.c + len(n)}" for b in DAILY for n in ("A", "BB")),
    ]
    assert "--symbol-column" in folder.refusal(content)
    assert symbols(folder.read(content, symbol_column="Fund")) == ["A", "BB"]
