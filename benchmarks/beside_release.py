"""Live rate, restart, memory and backfill beside those of a release, in turns within one run.

usage: python -m benchmarks.beside_release CHECKOUT [ROUNDS]
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import CHECKOUT, Row, best_times, print_table, program_in, scratch_folder
from benchmarks.live_stream import TIMED, WARM_UP, frames_of, live_run


def measure(release: Path, rounds: int = 3) -> Iterator[Row]:
    programs = [program_in(CHECKOUT), program_in(release)]
    memory = {}
    for series in (100, 10_000):
        frames = frames_of(WARM_UP + TIMED, series)
        runs = [[live_run(frames, program) for program in programs] for _ in range(rounds)]
        ours, theirs = zip(*runs, strict=True)
        rates = [max(run.rate for run in side) for side in (ours, theirs)]
        starts = [min(run.restart for run in side) for side in (ours, theirs)]
        memory[series] = [min(run.memory for run in side) for side in (ours, theirs)]
        measured = "{:,.0f} and {:,.0f} bars/s".format(*rates)
        yield Row(f"Live rate, {series:,} series", "The release", rates[0] / rates[1], measured)
        measured = "{:.2f} and {:.2f} s".format(*starts)
        yield Row(f"Restart, {series:,} series", "The release", starts[0] / starts[1], measured)
    each = [(many - few) / 9_900e3 for few, many in zip(*memory.values(), strict=True)]
    measured = "{:.1f} and {:.1f} kB".format(*each)
    yield Row("Memory for each daily series", "The release", each[0] / each[1], measured)
    yield backfill(release, rounds)


def backfill(release: Path, rounds: int) -> Row:
    with scratch_folder() as folder:
        prices, out = folder / "prices.arrow", folder / "out.arrow"

        def run(checkout: Path, *words: object) -> None:
            out.unlink(missing_ok=True)
            subprocess.run(
                [*program_in(checkout), *map(str, words)], check=True, capture_output=True
            )

        run(CHECKOUT, "simulate", "--bars", 5_000, "--symbols", 200, "--out", prices)
        jobs = (
            partial(run, each, "backfill", prices, "--out", out) for each in (CHECKOUT, release)
        )
        seconds = best_times(*jobs, rounds=rounds)
    measured = "{:.2f} and {:.2f} s".format(*seconds)
    return Row("Backfill of a million bars", "The release", seconds[0] / seconds[1], measured)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    print_table(measure(Path(sys.argv[1]).absolute(), *map(int, sys.argv[2:])))
