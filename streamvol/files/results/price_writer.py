"""Writing bars as a price file."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from streamvol.data.bars import BAR, Bar, Bars, Records, SeriesKey
from streamvol.files.results.output import Location, TableWriter

_TIME = pa.timestamp("us", "UTC")
_PRICES = ("open", "high", "low", "close", "volume")
_SCHEMA = pa.schema(
    [
        ("symbol", pa.string()),
        ("interval", pa.string()),
        ("time", _TIME),
        *((name, pa.float64()) for name in _PRICES),
    ]
)
_BATCH = 65_536


class PriceWriter:
    def __init__(self, writer: TableWriter) -> None:
        self._writer = writer

    @contextmanager
    def newest_first(self, key: SeriesKey) -> Iterator[Callable[[Sequence[Bar]], object]]:
        """Yields a function that takes pages in time order, each older than the one before.

        They wait in a temporary file, and are written oldest first when the block ends.
        """
        with tempfile.TemporaryFile() as spool:
            yield lambda bars: spool.write(Bars.of(reversed(bars)).rows.tobytes())
            size = _BATCH * BAR.itemsize
            for end in range(spool.tell(), 0, -size):
                start = spool.seek(max(0, end - size))
                self._write(key, np.frombuffer(spool.read(end - start), BAR)[::-1])

    def _write(self, key: SeriesKey, rows: Records) -> None:
        columns = [pa.repeat(text, len(rows)) for text in key]
        columns.append(pa.array(rows["time"].copy(), _TIME))
        columns += [pa.array(rows[name].copy(), from_pandas=True) for name in _PRICES]
        self._writer.write(pa.Table.from_arrays(columns, schema=_SCHEMA))


@contextmanager
def price_writer(path: Location, inputs: Sequence[Location] = ()) -> Iterator[PriceWriter]:
    """The file appears when the block ends without an error."""
    with TableWriter(path, _SCHEMA, inputs) as writer:
        yield PriceWriter(writer)
