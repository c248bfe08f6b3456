"""Progress of long work, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

lazy from rich import progress as bars
lazy from rich.console import Console

Advance = Callable[[int], None]

_SECONDS_BETWEEN_LINES = 5.0


def ignore_progress(_: int) -> None:
    """The `Advance` for callers that show nothing."""


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Advance]:
    """A bar on a terminal, or a line now and then in a log. Yields a function that adds to it."""
    if not sys.stderr.isatty():
        yield _line_reporter(label, total)
        return

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def _line_reporter(label: str, total: int | None) -> Advance:
    done, shown_at = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, shown_at
        done += count
        if time.monotonic() - shown_at >= _SECONDS_BETWEEN_LINES:
            shown_at = time.monotonic()
            print(f"{label}: {done:,}" + (f" of {total:,}" if total else ""), file=sys.stderr)

    return advance
