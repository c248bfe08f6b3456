"""Spreading a long batch over threads."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Stage = Callable[[slice], None]

MAX_THREADS = 1024

_LONGEST_CHUNK = 1024


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Parallel:
    """Runs two stages over rows that are sorted by series.

    The first must take a series' rows in order, so each strand holds whole series. The second may
    take any rows that the first has done, so a single long series keeps every thread busy too.
    """

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads, "streamvol-strand")

    def run(self, series: NDArray[np.int64], in_order: Stage, any_order: Stage) -> None:
        chunk = max(1, min(_LONGEST_CHUNK, len(series) // (4 * self._threads)))
        handed_on: list[Future[None]] = []

        def strand(start: int, stop: int) -> None:
            for first in range(start, stop, chunk):
                rows = slice(first, min(first + chunk, stop))
                in_order(rows)
                handed_on.append(self._pool.submit(any_order, rows))

        even_cuts = np.arange(self._threads) * len(series) // self._threads
        cuts = sorted({*np.searchsorted(series, series[even_cuts]).tolist(), len(series)})
        try:
            for future in [self._pool.submit(strand, *ends) for ends in pairwise(cuts)]:
                future.result()
            for future in handed_on:
                future.result()
        except BaseException:  # So that Ctrl-C does not wait for the rest of the batch.
            self._pool.shutdown(wait=False, cancel_futures=True)
            raise
