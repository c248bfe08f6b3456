"""Writing bars as a price file."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from streamvol.data.bars import BAR, Bar, Bars, Records, SeriesKey
from streamvol.files.results.output import TableWriter

_TIME = pa.timestamp("us", "UTC")
_PRICES = ("open", "high", "low", "close", "volume")
_BATCH = 65_536


def price_schema(numbers: Sequence[str] = _PRICES) -> pa.Schema:
    """Give the columns that say which bar a row is, and then these columns of numbers."""
    which = [("symbol", pa.string()), ("interval", pa.string()), ("time", _TIME)]
    return pa.schema([*which, *((name, pa.float64()) for name in numbers)])


@contextmanager
def newest_first(out: TableWriter, key: SeriesKey) -> Iterator[Callable[[Sequence[Bar]], object]]:
    """Yield a function that takes pages in time order, each older than the one before.

    They wait in a temporary file, and are written oldest first when the block ends.
    """
    with tempfile.TemporaryFile() as spool:
        yield lambda bars: spool.write(Bars.of(reversed(bars)).rows.tobytes())
        size = _BATCH * BAR.itemsize
        for end in range(spool.tell(), 0, -size):
            start = spool.seek(max(0, end - size))
            out.write(_table(key, np.frombuffer(spool.read(end - start), BAR)[::-1]))


def _table(key: SeriesKey, rows: Records) -> pa.Table:
    columns = [pa.repeat(text, len(rows)) for text in key]
    columns.append(pa.array(rows["time"].copy(), _TIME))
    columns += [pa.array(rows[name].copy(), from_pandas=True) for name in _PRICES]
    return pa.Table.from_arrays(columns, schema=price_schema())
