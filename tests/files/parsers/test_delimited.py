import pytest

from tests.support.price_files import DAILY, HEADER, ROW, expected, lines, pairs, text

CLEAN = text()
SAME = {
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 9),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n") + "  \n,,,,,\n",
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": text("Date          Open   Adj Close", "{t:%F}  {o:8}  {c:10}"),
    "markdown": text("| Date | Close |\n|---|---|", "| {t:%F} | {c} |"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quotes": text('"Date","Close"', '"{t:%F}","{c:,}"'),
    "quotes after spaces": text('"Date", "Close"', '"{t:%F}", "{c:,}"'),
    "lines quoted whole": text('"Date,Close"', '"{t:%F},{c}"'),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "separator ends each row": text(row=ROW + ","),
    "separator ends the header": text(HEADER + ","),
    "footer": CLEAN + '\nSource: an exchange, 2024\n"Prices, in dollars, are delayed"\n',
    "totals": CLEAN + "Total,1,2,3,4,5\n",
    "repeated header": text(bars=DAILY[:20]) + text(bars=DAILY[20:]),
    "short rows": text(row=lambda b: f"{b.t:%F},1,1,1,{b.c}" + ",9" * (b.v % 2)),
    "notes past the last column": text(
        row=lambda b: f"{b.t:%F},1,1,1,{b.c},9" + ",est." * (b.v % 3 == 0)
    ),
    "line break in a quoted note": text("Date,Close,Note", '{t:%F},{c},"one\ntwo"'),
}


@pytest.mark.parametrize("mapped_from", [1, 2**30], ids=["mapped", "copied"])
@pytest.mark.parametrize("kind", SAME)
def test_each_way_of_laying_out_text_gives_the_clean_result(folder, kind, mapped_from, monkeypatch):
    monkeypatch.setattr("streamvol.files.parsers.formats._WORTH_MAPPING", mapped_from)
    assert pairs(folder.read(SAME[kind])) == expected(DAILY)


def test_a_last_line_that_is_cut_short_is_left_out_and_said(folder):
    prices = folder.read(CLEAN + "2024-02-19,1000.1,1001.2,999.3,10")
    assert pairs(prices) == expected(DAILY)
    assert "line 45, which is cut short" in prices.summaries[0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("2024-01-01,1,000.5,1,001.5,999.5,1,000.7,5", "line 10 has 9 cells where 6"),
        ("2024-01-01,1001.5,999.5,1000.7,5000000", "line 10 has too few cells"),
        ('2024-01-01,1,1,1,1000,"5', "line 10 opens a quote"),
        ('2024-01-01,"1,1,1,1000,5', "line 10 opens a quote"),
        ("Date,Close,High,Low,Open,Volume", "line 10 starts another table"),
    ],
)
def test_a_line_that_would_shift_or_hide_prices_is_refused(folder, line, cause):
    rows = lines()
    assert cause in folder.refusal([*rows[:9], line, *rows[9:]])


def test_decimal_commas_between_commas_are_refused(folder):
    content = text("Date,Close", lambda b: f"{b.t:%F},{b.c}".replace(".", ","))
    assert "must be in quotes" in folder.refusal(content)


def test_a_fault_past_the_first_blocks_keeps_its_line_number(folder):
    rows = [f"{1_700_000_040 + 60 * n},100.25" for n in range(200_000)]
    rows[150_000] = rows[150_000].replace("100.25", "oops")
    prices = folder.read(["time,close", *rows, "The end"])
    assert len(prices.bars) == 199_999
    assert "'oops' on line 150,002" in prices.summaries[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER + "\n", "no rows"),
        ("<!DOCTYPE html>\n<html><body>Too many requests</body></html>", "web page"),
        ("Exceeded the daily hits limit", "starts with 'Exceeded the daily hits limit'"),
        ("x" * 2**21, "longer than the limit"),
        ("Date" + ",a" * 20_000 + "\n2024-01-02" + ",1" * 20_000, "the limit is 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_table_is_refused_with_the_cause(folder, content, cause):
    assert cause in folder.refusal(content)


def test_a_header_with_more_names_than_the_rows_have_cells_must_still_fit_them(folder):
    assert pairs(folder.read(text(row="{t:%F},{o},{h},{l},{c}"))) == expected(DAILY)
    assert "mend the header" in folder.refusal(text(row="{t:%F},{h},{l},{c},{v}"))


def test_decimal_commas_without_a_header_are_not_a_close_and_a_volume(folder):
    assert "could be the close" in folder.refusal(
        text("", lambda b: f"{b.t:%F},{b.c:.2f}".replace(".", ","))
    )
