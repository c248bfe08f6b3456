"""`watch` for a terminal: the table on a screen of its own, with keys to sort and scroll."""

import asyncio
import logging
import os
import re
import sys
import termios
import tty
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamvol.cli.watch_layout import one_line
from streamvol.client.inbox import Removed
from streamvol.client.receiver import log

_FRAME_SECONDS = 0.5
_LINES_AROUND_ROWS = 3
_KEY = re.compile(r"\x1b[\[O][0-9;]*[A-Z~]|.", re.DOTALL)
_LINE_KEYS = {"j": 1, "\x1b[B": 1, "\x1bOB": 1, "k": -1, "\x1b[A": -1, "\x1bOA": -1}
_PAGE_KEYS = {" ": 1, "\x1b[6~": 1, "b": -1, "\x1b[5~": -1, "G": sys.maxsize, "g": -sys.maxsize}


def can_draw() -> bool:
    return sys.stdout.isatty() and not Console().is_dumb_terminal


class Watched[R](Protocol):
    """The latest results, as rows to scroll under a heading that stays."""

    when_empty: str

    @property
    def orders(self) -> Collection[str]: ...

    def __len__(self) -> int: ...

    def add(self, result: R) -> None: ...

    def forget(self, key: Removed) -> None: ...

    def heading(self, width: int) -> list[Table | Text]:
        """Give tables with a line for each row, and single lines."""

    def table(self, order: str, rows: slice, width: int) -> Table: ...


class Screen[R]:
    def __init__(self, name: str, watched: Watched[R]) -> None:
        self._name, self._watched = name, watched
        self._trouble = "connecting"
        self._order = next(iter(watched.orders))
        self._top, self._page = 0, 1
        self._pressed = asyncio.Event()
        self._quit = False

    def show(self, result: R) -> None:
        self._watched.add(result)

    def forget(self, key: Removed) -> None:
        self._watched.forget(key)

    def report(self, trouble: str) -> None:
        self._trouble = trouble

    async def run(self) -> None:
        log.addHandler(logging.NullHandler())  # A warning would be printed over the table.
        console = Console()
        with Live(console=console, screen=True, auto_refresh=False) as live, _keyboard(self.press):
            while not self._quit:
                self._pressed.clear()
                live.update(self.frame(*console.size), refresh=True)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_FRAME_SECONDS):
                        await self._pressed.wait()

    def press(self, keys: str) -> None:
        for key in _KEY.findall(keys):
            top = self._top + _LINE_KEYS.get(key, 0) + self._page * _PAGE_KEYS.get(key, 0)
            self._top = max(0, min(top, len(self._watched) - self._page))
            if key == "s":
                names = list(self._watched.orders)
                self._order, self._top = names[(names.index(self._order) + 1) % len(names)], 0
            self._quit |= key == "q"
        self._pressed.set()

    def frame(self, width: int, height: int) -> Group:
        """Only the rows in sight are formatted, however many series there are."""
        heading, count = self._watched.heading(width), len(self._watched)
        taken = sum(part.row_count + 1 if isinstance(part, Table) else 1 for part in heading)
        self._page = max(1, height - taken - _LINES_AROUND_ROWS)
        self._top = max(0, min(self._top, count - self._page))
        shown = slice(self._top, min(self._top + self._page, count))
        state = (self._trouble, "bold red") if self._trouble else ("live", "green")
        place = f"{self._top + 1:,}-{shown.stop:,} of {count:,}"
        keys = "q quit  s sort" + ("  j/k line  space/b page" if self._page < count else "")
        footer = f"{place} by {self._order}" if count else self._watched.when_empty
        return Group(
            one_line(state, "  ", (self._name, "dim")),
            *heading,
            self._watched.table(self._order, shown, width),
            one_line(footer, "  ", (keys, "dim")),
        )


def _has_keyboard() -> bool:
    """A job in the background, as under `timeout`, would be stopped for touching it."""
    if not (sys.stdin and sys.stdin.isatty()):
        return False
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError:  # It is not our controlling terminal, so job control does not apply.
        return True


@contextmanager
def _keyboard(press: Callable[[str], None]) -> Iterator[None]:
    if not _has_keyboard():
        yield
        return
    terminal, loop = sys.stdin.fileno(), asyncio.get_running_loop()
    before = termios.tcgetattr(terminal)

    def read() -> None:
        keys = b""
        with suppress(OSError):
            keys = os.read(terminal, 1024)
        press(keys.decode(errors="ignore") if keys else "q")  # Nothing: the terminal has gone.

    tty.setcbreak(terminal)
    loop.add_reader(terminal, read)
    try:
        yield
    finally:
        loop.remove_reader(terminal)
        with suppress(termios.error):
            termios.tcsetattr(terminal, termios.TCSADRAIN, before)
