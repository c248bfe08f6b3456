import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamvol.common.errors import InputError
from tests.support.price_files import (
    DAILY,
    HEADER,
    INTRADAY,
    expected,
    lines,
    pairs,
    quotes,
    symbols,
    text,
)

OTHER = quotes([bar.t for bar in DAILY], start=50, seed=2)


@given(st.permutations(DAILY + DAILY[::5]))
def test_rows_in_any_order_with_duplicates_give_the_clean_result(folder, bars):
    prices = folder.read(text(bars=bars))
    assert pairs(prices) == expected(DAILY)
    assert prices.summaries[0].endswith("9 duplicate times counted once")


def test_the_later_of_two_rows_wins_and_the_conflict_is_said(folder):
    corrected = DAILY[3]._replace(c=5.5)
    prices = folder.read(text(bars=[*DAILY, corrected]))
    assert pairs(prices) == expected([*DAILY[:3], corrected, *DAILY[4:]])
    assert "1 with a conflicting close" in prices.summaries[0]


def test_overlapping_files_in_different_forms_are_one_series(folder):
    folder.write(text(bars=[*DAILY[:29], DAILY[29]._replace(c=5.5)]), "X_2023.csv")
    folder.write(text("t;c", "{s};{c}", DAILY[:19:-1]), "X_2024.csv")
    prices = folder.read_all()
    assert (symbols(prices), pairs(prices)) == (["X"], expected(DAILY))
    assert "10 overlapping times counted once (1 with a conflicting close" in prices.summaries[1]


def test_files_whose_names_differ_only_in_what_looks_like_an_interval_stay_apart(folder):
    folder.write(text(), "yield_3m.csv")
    folder.write(text(bars=OTHER), "yield_6m.csv")
    prices = folder.read_all()
    assert (pairs(prices, "yield_3m"), pairs(prices, "yield_6m")) == (
        expected(DAILY),
        expected(OTHER),
    )


@pytest.mark.parametrize(
    ("names", "symbol"), [(("a/p.csv", "b/p.csv"), None), (("AAPL.csv", "MSFT.csv"), "AAPL")]
)
def test_different_series_are_not_joined_on_a_guess(folder, names, symbol):
    folder.write(text(), names[0])
    folder.write(text(bars=OTHER), names[1])
    with pytest.raises(InputError, match="not one series"):
        folder.read_all(symbol=symbol)


def test_an_empty_file_among_others_is_only_mentioned(folder):
    folder.write(text(), "a.csv")
    folder.write([HEADER], "b.csv")
    prices = folder.read_all()
    assert pairs(prices) == expected(DAILY)
    assert prices.summaries[1].endswith("b.csv: has a header but no rows")


def test_the_summary_is_one_line_of_all_that_was_understood(folder):
    rows = lines(
        "Datum;Schluss",
        lambda b: f"{b.t:%d.%m.%Y %H:%M};{b.c}".replace(";", ";€").rsplit(".", 1)[0] + ",5",
        INTRADAY,
    )
    prices = folder.read([*rows, "17.01.2024 09:00;-"], "DAX.csv", timezone="Europe/Berlin")
    assert prices.summaries == [
        f"{folder.path}/DAX.csv: 40 bars of DAX at 5m, 2024-01-12T10:30:00Z to "
        "2024-01-16T12:05:00Z; time 'Datum' (day first, Europe/Berlin); "
        "close 'Schluss' (decimal comma); skipped 1 row with no price (line 42)"
    ]
