"""Price files to bars: the one reader behind every command."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from streamvol.data.bars import Bars, SeriesKey
from streamvol.files.locations import find_inputs
from streamvol.files.options import ReadOptions
lazy from streamvol.files.parsers.formats import input_files_in, with_path_facts
lazy from streamvol.files.parsers.raw_table import NoRowsError, reading
lazy from streamvol.files.series.merge import Part, Prices, merge, read_raw_table
lazy from streamvol.files.streaming import scan

__all__ = [
    "PriceStream",
    "Prices",
    "find_inputs",
    "in_batches",
    "parts_of",
    "read_prices",
    "stream_prices",
]


@dataclass(frozen=True)
class PriceStream:
    """Batches that all share `keys`. Series may be interleaved, each in time order."""

    files: list[str]
    keys: Sequence[SeriesKey]
    total: int
    summaries: list[str]
    _batches: Callable[[], Iterator[Bars]]

    def __iter__(self) -> Iterator[Bars]:
        return self._batches()


def read_prices(inputs: Sequence[str], options: ReadOptions) -> Prices:
    """Every bar in these files, folders and globs. Where rows share a time, the later wins."""
    return _read_files(find_inputs(inputs), options)


def stream_prices(
    inputs: Sequence[str], options: ReadOptions, batch_rows: int = 65_536
) -> PriceStream:
    """The bars of `read_prices`, in bounded memory if they are Arrow or Parquet and in order."""
    files = find_inputs(inputs)
    if ordered := scan(files, options):
        lines = [summary.line() for summary in ordered.summaries]
        batches = partial(ordered.batches, batch_rows)
        return PriceStream(files, ordered.keys, ordered.total, lines, batches)
    prices = _read_files(files, options)
    bars = prices.bars
    return PriceStream(
        files, bars.keys, len(bars), prices.summaries, partial(in_batches, bars, batch_rows)
    )


def parts_of(location: str, options: ReadOptions, empty: list[str]) -> Iterator[Part]:
    """The bars of a file, or of each member of an archive. Those with none are told in `empty`."""
    for source in input_files_in(location, options):
        try:
            with reading(source.name):
                raw_table = with_path_facts(source.load(), source.path)
                parts = read_raw_table(raw_table, source.name, source.path, options)
        except NoRowsError as error:
            empty.append(str(error))
        else:
            yield from parts


def _read_files(files: Sequence[str], options: ReadOptions) -> Prices:
    empty: list[str] = []
    parts = [part for location in files for part in parts_of(location, options, empty)]
    if not parts:
        raise NoRowsError(empty[0])
    prices = merge(parts, options)
    return replace(prices, summaries=[*prices.summaries, *empty])


def in_batches(bars: Bars, size: int) -> Iterator[Bars]:
    return (bars[start : start + size] for start in range(0, len(bars), size))
