"""Price files to bars."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, feather, parquet

from streamvol.engine.bars import PRICE_FIELDS, Bars, SeriesKey
from streamvol.engine.intervals import interval_name, normalise_interval
from streamvol.files.locations import find_inputs
from streamvol.files.options import ReadOptions

__all__ = ["PriceStream", "Prices", "find_inputs", "read_prices", "stream_prices"]


@dataclass(frozen=True)
class Prices:
    bars: Bars
    summaries: list[str]


@dataclass
class PriceStream:
    files: list[str]
    total: int
    summaries: list[str]
    _bars: Bars
    _batch_rows: int

    def __iter__(self) -> Iterator[Bars]:
        for start in range(0, self.total, self._batch_rows):
            yield self._bars[start : start + self._batch_rows]


def read_prices(inputs: Sequence[str], options: ReadOptions) -> Prices:
    files = find_inputs(inputs)
    readers = {".parquet": parquet.read_table, ".csv": csv.read_csv, ".gz": csv.read_csv}
    tables = [readers.get(Path(file).suffix, feather.read_table)(file) for file in files]
    return table_prices(pa.concat_tables(tables), Path(files[0]).stem, options)


def stream_prices(
    inputs: Sequence[str], options: ReadOptions, batch_rows: int = 65_536
) -> PriceStream:
    prices = read_prices(inputs, options)
    bars = prices.bars
    return PriceStream(find_inputs(inputs), len(bars), prices.summaries, bars, batch_rows)


def table_prices(table: pa.Table, name: str, options: ReadOptions) -> Prices:
    columns = {title.lower(): table[title] for title in table.column_names}
    stamps = next(columns[n] for n in ("time", "date", "datetime", "open_time") if n in columns)
    if pa.types.is_integer(stamps.type):
        stamps = stamps.cast(pa.timestamp("s" if stamps[0].as_py() < 3e10 else "ms"))
    time = stamps.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy()
    symbols, series = [options.symbol or name], np.zeros(len(time), int)
    if "symbol" in columns:
        coded = columns["symbol"].combine_chunks().dictionary_encode()
        symbols, series = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    order = np.lexsort((time, series))
    steps = np.diff(time[order])
    interval = normalise_interval(options.interval or interval_name(int(steps[steps > 0].min())))
    fields = {n: columns[n].to_numpy()[order] for n in PRICE_FIELDS if n in columns}
    keys = [SeriesKey(symbol, interval) for symbol in symbols]
    bars = Bars.from_columns(keys, series=series[order], time=time[order], **fields)
    return Prices(bars, [f"{name}: {len(bars):,} bars of {interval}"])
