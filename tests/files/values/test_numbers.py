import pytest

from streamvol.common.errors import InputError
from tests.support.price_files import DAILY, expected, lines, pairs, text


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "thousands commas": "{:,.2f}".format,
    "thousands points": german,
    "decimal comma": lambda x: str(x).replace(".", ","),
    "narrow spaces": lambda x: german(x).replace(".", "\u202f"),
    "apostrophes": lambda x: f"{x:,.2f}".replace(",", "'"),
    "dollars": "${:,.2f}".format,
    "euros after": lambda x: german(x) + "\xa0€",
    "currency code": "USD {}".format,
    "reais": lambda x: "R$ " + german(x),
    "exponent": "{:.5E}".format,
    "plus and padding": " +{} ".format,
    "full width": lambda x: "".join(chr(ord(c) + 0xFEE0) for c in str(x)),
}


def closes(folder, cells, separator=";", **options):
    rows = [f'{bar.t:%F}{separator}"{cell}"' for bar, cell in zip(DAILY, cells, strict=False)]
    return folder.read([f"Date{separator}Close", *rows], **options).bars.rows["close"].tolist()


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("kind", SPELLINGS)
def test_each_spelling_gives_the_clean_numbers(folder, kind, separator):
    clean = [bar.c for bar in DAILY]
    assert closes(folder, map(SPELLINGS[kind], clean), separator) == clean


def test_closes_of_zero_or_less_are_passed_on(folder):
    assert closes(folder, ["1.5", "0", "-36.98", "−2.5", "(3.5)", "-$4.5"]) == [
        1.5,
        0,
        -36.98,
        -2.5,
        -3.5,
        -4.5,
    ]


def test_indian_grouping_is_read(folder):
    assert closes(folder, ["1,23,456.5", "12,34,567.5"]) == [123456.5, 1234567.5]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_a_mark_that_could_be_either_is_refused_until_it_is_named(folder, cell, point, comma):
    with pytest.raises(InputError, match=r"line 2: .*--decimal"):
        closes(folder, [cell] * 5)
    assert closes(folder, [cell], decimal=".") == [point]
    assert closes(folder, [cell], decimal=",") == [comma]


def test_three_decimals_between_commas_are_decimals(folder):
    prices = folder.read("Date,Close\n2024-01-02,141.123\n2024-01-03,142.005\n")
    assert prices.bars.rows["close"].tolist() == [141.123, 142.005]
    assert "taken as decimal" in prices.summaries[0]


@pytest.mark.parametrize("mark", ".,")
def test_prices_that_pass_through_a_thousand_show_which_mark_it_is(folder, mark):
    assert closes(folder, ["985", f"1{mark}005", "995"], ",") == [985, 1005, 995]


@pytest.mark.parametrize(("change", "close"), [("0,5%", 71.5), ("0.5%", 71500)])
def test_another_column_may_show_the_mark(folder, change, close):
    prices = folder.read(text("Date;Close;Change", "{t:%F};71,500;" + change))
    assert set(prices.bars.rows["close"]) == {close}


def test_volumes_may_be_abbreviated(folder):
    content = "Date,Close,Vol.\n2024-01-02,1.5,2.5K\n2024-01-03,1.5,3M\n2024-01-04,1.5,1.25B\n"
    assert folder.read(content).bars.rows["volume"].tolist() == [2500, 3e6, 1.25e9]


@pytest.mark.parametrize("cell", ["", "null", ".", "N/A", "#N/A", "NaN", "-", "ND", " "])
def test_a_missing_close_is_skipped_and_counted(folder, cell):
    prices = folder.read(text("Date,Close", lambda b: f"{b.t:%F},{b.c if b.t.weekday() else cell}"))
    assert pairs(prices) == expected(bar for bar in DAILY if bar.t.weekday())
    assert "skipped 8 rows with no price (first: line 5)" in prices.summaries[0]


@pytest.mark.parametrize("cell", ["about 12", "inf", "1.2.3", "12,5", "1e999", "5%"])
def test_one_unreadable_close_is_skipped_and_shown(folder, cell):
    prices = folder.read([*lines("Date;Close", "{t:%F};{c}"), f"2024-02-19;{cell}"])
    assert pairs(prices) == expected(DAILY)
    assert "not a number" in prices.summaries[0]
    assert "line 45" in prices.summaries[0]


def test_many_unreadable_closes_are_refused(folder):
    content = text("Date;Close", lambda b: f"{b.t:%F};{b.c if b.t.weekday() else german(b.c)}")
    assert "line 5: 'Close' has a price that is not a number" in folder.refusal(content)
