import io

import pytest
from rich.cells import cell_len
from rich.console import Console

from streamvol.cli.watch_screen import Screen
from streamvol.cli.watch_table import WatchedSeries
from tests.support.subscribers import typed


def screen_of(*results):
    screen = Screen("ws://localhost:8750/stream", WatchedSeries())
    screen.report("")
    for result in results:
        screen.show(result)
    return screen


def drawn(screen, width=130, height=10):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    console.print(screen.frame(width, height))
    return console.file.getvalue().splitlines()


def test_a_row_shows_the_latest_result_and_its_change_since_the_bar_before():
    corrected = typed(2, sigma=0.012, revision=1, flags=["gap"])
    row = drawn(screen_of(typed(1), typed(2, sigma=0.05), corrected, corrected))[2].split()
    assert row[:7] == ["A", "1d", "2024-01-03", "00:00:00", "101.25", "19.2%", "+20.0%"]
    assert row[7:10] + row[11:] == ["1.200%", "1.100%", "2.955%", "gap,revised"]


@pytest.mark.parametrize("width", [20, 40, 60, 80, 200])
def test_a_narrow_terminal_loses_whole_columns_and_never_digits(width):
    lines = drawn(screen_of(typed(1, "日経" * 60, close=1234567.5), typed(1, "B")), width)
    assert len(lines) == 5
    assert max(map(cell_len, lines)) <= width
    assert "16.0%" in lines[3]
    assert lines[3].count("…") == 1  # The symbol's.
    assert ("1,234,567.50" in lines[3]) == (width > 20)


def test_a_symbol_is_only_text():
    assert drawn(screen_of(typed(1, "[/b]:smile:\x1b[2J\n")))[2].startswith(r"[/b]:smile:\x1b[2J\n")


def test_many_series_are_paged_and_sorted():
    screen = screen_of(*(typed(1, f"S{n:04}", sigma=0.01 + n / 1e6) for n in range(10_000)))

    def after(keys):
        screen.press(keys)
        lines = drawn(screen)
        assert len(lines) == 10
        return lines[2].split()[0], lines[-1].split("  ")[0]

    assert after("k") == ("S0000", "1-7 of 10,000 by symbol")
    assert after(" \x1b[B") == ("S0008", "9-15 of 10,000 by symbol")
    assert after("G") == ("S9993", "9,994-10,000 of 10,000 by symbol")
    assert after("s") == ("S9999", "1-7 of 10,000 by volatility")


def test_an_outage_and_an_empty_table_say_so():
    screen = screen_of()
    screen.report("the connection was closed")
    first, _, last = drawn(screen)
    assert first.startswith("the connection was closed")
    assert last.startswith("no results yet")


@pytest.mark.parametrize(("close", "shown"), [(-0.125, "-0.12500"), (0.0, "0.0000")])
def test_absolute_changes_are_shown_in_points(close, shown):
    row = drawn(screen_of(typed(1, close=close, changes="absolute")))[2]
    assert row.split()[4:7] == [shown, "0.16", "pts"]
    assert "0.025 pts" in row
    assert "%" not in row
