"""Reading the next batch while the last is worked on."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


@contextmanager
def read_ahead[T](batches: Iterable[T]) -> Iterator[Iterator[T]]:
    """No batch may be None."""
    source = iter(batches)

    def one_ahead() -> Iterator[T]:
        coming = pool.submit(next, source, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield batch

    with ThreadPoolExecutor(1, "streamvol-read") as pool:
        yield one_ahead()
