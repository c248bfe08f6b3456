import io

import openpyxl

from tests.support.price_files import (
    DAILY,
    INTRADAY,
    expected,
    pairs,
)

ROWS = [["Date", "Close"], *([bar.t.date(), bar.c] for bar in DAILY)]


def workbook(corner=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if corner:
            sheet[corner] = 1
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_the_sheet_with_prices_is_found_and_its_table_under_a_title(folder):
    content = workbook(
        About=[["Made by", "us"]], Data=[["Title"], [], *([None, *row] for row in ROWS), ["Note"]]
    )
    prices = folder.read(content, "X.xlsx")
    assert pairs(prices) == expected(DAILY)
    assert "sheet 'Data'" in prices.summaries[0]


def test_dates_and_times_of_day_may_be_in_two_columns(folder):
    rows = [["Date", "Time", "Close"], *([b.t.date(), b.t.time(), b.c] for b in INTRADAY)]
    assert pairs(folder.read(workbook(Data=rows))) == expected(INTRADAY)


def test_several_sheets_of_prices_are_refused_until_one_is_picked(folder):
    content = workbook(One=ROWS[:9], Two=ROWS)
    assert "'One', 'Two'; pick one with --sheet" in folder.refusal(content)
    assert (
        pairs(folder.read(content, sheet="two"))
        == pairs(folder.read(content, sheet="2"))
        == expected(DAILY)
    )
    assert "did you mean 'Two'" in folder.refusal(content, sheet="Twoo")


def test_a_cell_in_the_far_corner_is_refused_before_it_takes_the_memory(folder):
    assert "spans more than" in folder.refusal(workbook("XFD1048576", Data=ROWS))
