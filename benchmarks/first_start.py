"""A daemon's first start, which compiles, beside a start that finds its kernels cached.

usage: python -m benchmarks.first_start [CHECKOUT]

With the checkout of a release, that is measured too, and so is one search in each.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import CHECKOUT, Row, print_table, program_in, scratch_folder
from tests.support.daemon import Daemon
from tests.support.feed import Feed

_ROUNDS = 3
_PATIENCE = 600  # Seconds.
_SEARCH = """
from benchmarks.search import *
windows = windows_of(EXPOU, 10_000)
fast, literal = best_times(our_job(windows, EXPOU), literal_job(windows))
print(fast / len(windows), literal / LITERAL_SEARCHES)
"""


def start_times(checkout: Path) -> tuple[float, float]:
    """Seconds until warm, with no kernel cached and then with all."""
    with scratch_folder() as folder, Feed() as feed:
        env = {"NUMBA_CACHE_DIR": str(folder)}
        daemon, times = Daemon("--source", feed.url, env=env, program=program_in(checkout)), []
        while len(times) < 2:
            start = time.perf_counter()
            with daemon:
                # Asking /readyz again and again would take the interpreter from the compiler.
                daemon.until(lambda: daemon.log.count("warm, with") > len(times), timeout=_PATIENCE)
                times.append(time.perf_counter() - start)
    return times[0], times[1]


def search_times(checkout: Path) -> tuple[float, float]:
    """Seconds for one search and for the literal one, by that checkout's own benchmark."""
    with scratch_folder() as folder:
        env = {"NUMBA_CACHE_DIR": str(folder)}
        said = subprocess.check_output([sys.executable, "-c", _SEARCH], cwd=checkout, env=env)
    fast, literal = map(float, said.split())
    return fast, literal


def measure(release: Path | None = None) -> Iterator[Row]:
    sides = [("", CHECKOUT), *([(", in the release", release)] if release else [])]
    rounds = [[start_times(checkout) for _, checkout in sides] for _ in range(_ROUNDS)]
    for (whose, _), (cold, warm) in zip(sides, np.min(rounds, axis=0), strict=True):
        times, most = f"{cold:.1f} s; {warm:.2f} s", None if whose else 8
        yield Row(f"Start, compiling{whose}", "Kernels cached", cold / warm, times, at_most=most)
    for whose, checkout in sides if release else ():
        fast, literal = search_times(checkout)
        times, least = f"{fast * 1e6:.1f} µs; {literal * 1e6:,.0f} µs", None if whose else 5000
        yield Row(f"One search{whose}", "Literal NumPy", literal / fast, times, at_least=least)


if __name__ == "__main__":
    print_table(measure(*(Path(word).absolute() for word in sys.argv[1:2])))
