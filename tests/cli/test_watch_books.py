import io

import pytest
from rich.console import Console

from streamvol.cli.watch_books import WatchedBooks
from streamvol.cli.watch_lines import plain_line
from streamvol.cli.watch_screen import Screen
from streamvol.data.book_message import BookKey
from tests.support.subscribers import made_up_book, typed_book

TROUBLED = typed_book(
    risk=45_000,
    flags=["incomplete", "over_limit"],
    missing=["[b]\x1b X"],
    positions=[
        *made_up_book()["positions"],
        {"symbol": "[b]\x1b X", "exposure": None, "share": None},
    ],
)


def screen_of(*results, names=("main",)):
    screen = Screen("ws://localhost:8750/stream/books", WatchedBooks(names))
    screen.report("")
    for result in results:
        screen.show(result)
    return screen


def drawn(screen, width=150, height=20):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    console.print(screen.frame(width, height))
    return [" ".join(line.split()) for line in console.file.getvalue().splitlines()]


def test_the_table_has_the_risk_against_the_limit_who_is_missing_and_who_contributes():
    assert drawn(screen_of(typed_book(), TROUBLED))[2:-1] == [
        "main 1d 2024-01-02 00:00:00 45,000 40,000 112.5% 56,250 -1,234 2,200,000 -200,000 "
        "incomplete,over_limit",
        r"main is missing 1: [b]\x1b X",
        "",
        "Symbol Exposure Share Of VaR h1",
        r"[b]\x1b X - - - missing",
        "ACME 1,000,000 125.0% 56,250",
        "INDEX -1,200,000 -25.0% -11,250",
    ]


def test_a_small_book_keeps_its_digits():
    assert " 0.0123 - - " in drawn(screen_of(typed_book(risk=0.01234, limit=None)))[2]


def test_a_book_with_no_result_or_one_that_was_removed_says_so():
    screen = screen_of(typed_book(), typed_book(book="old"), names=("main", "mian", "old"))
    screen.forget(BookKey("old"))
    assert [line.split(": no result")[0] for line in drawn(screen)[3:5]] == ["mian", "old"]


@pytest.mark.parametrize("width", [30, 80])
def test_many_members_are_paged_under_the_risk(width):
    members = [{"symbol": f"S{n:04}", "exposure": n, "share": n / 1e6} for n in range(1000)]
    screen = screen_of(typed_book(positions=members))
    drawn(screen, width)
    screen.press("G")
    lines = drawn(screen, width)
    assert len(lines) == 20
    assert "38,121" in lines[2]
    assert lines[-2].startswith("S0000")


def test_a_line_has_plain_numbers_for_a_program():
    assert plain_line(TROUBLED) == (
        "2024-01-02T00:00:00Z main 1d status=ok value_at_risk_h1=45000 expected_shortfall_h1=56250 "
        'limit=40000 gross=2200000 net=-200000 pnl=-1234.5 missing="[b]\\u001b X" '
        "flags=incomplete,over_limit"
    )
    assert plain_line(typed_book(0, "a b")).startswith('- "a b" 1d')
