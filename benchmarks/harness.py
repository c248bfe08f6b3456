"""Timing, and the table that the benchmarks print."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).parents[1]


class Row(NamedTuple):
    """One figure, beside what it is compared with in the same run."""

    work: str
    beside: str
    ratio: float
    measured: str  # The raw figures behind the ratio.
    at_least: float | None = None
    at_most: float | None = None


def best_times(
    *jobs: Callable[[], object], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each job's least time in seconds. They take turns, so that noise falls on all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for place, job in enumerate(jobs):
            start = clock()
            job()
            best[place] = min(best[place], clock() - start)
    return best


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Beside the checkout, since a temporary folder may be in memory, where a sync is free."""
    with tempfile.TemporaryDirectory(prefix=".scratch-", dir=CHECKOUT) as name:
        yield Path(name)


def program_in(checkout: Path) -> tuple[str, ...]:
    """The command that runs a checkout's `streamvol`."""
    start = f"import sys; sys.path.insert(0, {str(checkout)!r}); "
    return sys.executable, "-c", start + "from streamvol.cli.main import main; sys.exit(main())"


def print_table(rows: Iterable[Row]) -> None:
    print("| Work | Beside | Ratio | Target | Measured |\n|---|---|---|---|---|", flush=True)
    for row in rows:
        ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
        print(
            f"| {row.work} | {row.beside} | {ratio} | {_target(row)} | {row.measured} |", flush=True
        )


def _target(row: Row) -> str:
    if row.at_least is not None:
        return f"≥ {row.at_least:,g}" + ("" if row.ratio >= row.at_least else " **missed**")
    if row.at_most is not None:
        return f"≤ {row.at_most:,g}" + ("" if row.ratio <= row.at_most else " **missed**")
    return ""
