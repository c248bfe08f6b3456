"""Arrow IPC, Feather and Parquet, whole or a batch at a time."""

import mmap
from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa
lazy from pyarrow import feather, parquet

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.results.result_table import check_format

_PARQUET, _IPC_FILE, _IPC_STREAM, _OLD_FEATHER = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff", b"FEA1"


def is_columnar(start: bytes) -> bool:
    return start.startswith((_PARQUET, _IPC_FILE, _IPC_STREAM, _OLD_FEATHER))


def raw_table_of(table: pa.Table, first_row: int = 1) -> RawTable:
    check_format(table.schema)
    for field in table.schema:
        kind = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        if "pandas.period" in (kind, getattr(field.type, "extension_name", "")):
            raise InputError(
                f"{quoted(field.name)} holds pandas periods; save it with to_timestamp()"
            )
    names = [
        "" if name.startswith("__index_level_") else name.strip() for name in table.schema.names
    ]
    return RawTable(names, table.columns, first_row=first_row)


class ColumnarFile:
    """`source` is the file's bytes, a map of them, or an open file of Arrow's."""

    def __init__(self, source: bytes | mmap.mmap | pa.NativeFile) -> None:
        self._map = source if isinstance(source, mmap.mmap) else None
        is_open = isinstance(source, pa.NativeFile)
        self._file: Any = source if is_open else pa.BufferReader(pa.py_buffer(source))
        self._start = _first_bytes(self._file)

    def raw_table(self) -> RawTable:
        batches = list(self._batches(2**20, None))
        return _checked(batches, 1) if batches else RawTable([], [])

    def raw_tables(self, rows: int, wanted: Collection[int] | None = None) -> Iterator[RawTable]:
        """About `rows` rows at a time. Columns that are not `wanted` may come as nulls."""
        pending: list[pa.RecordBatch] = []
        first, count = 1, 0
        for batch in self._batches(rows, wanted):
            for start in range(0, len(batch), rows):
                pending.append(batch.slice(start, rows))
                count += len(pending[-1])
                if 2 * count > rows:
                    yield _checked(pending, first)
                    pending, first, count = [], first + count, 0
                    self._release()
        if pending:
            yield _checked(pending, first)
        self._release()

    def _release(self) -> None:
        """Pages of a mapped file count as the process's memory until they are given back."""
        if self._map is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)

    def _batches(self, rows: int, wanted: Collection[int] | None) -> Iterator[pa.RecordBatch]:
        self._file.seek(0)
        if self._start.startswith(_PARQUET):
            yield from self._parquet_batches(rows, wanted)
        elif self._start.startswith(_IPC_FILE):
            reader = pa.ipc.open_file(self._file)
            yield from map(reader.get_batch, range(reader.num_record_batches))
        elif self._start.startswith(_IPC_STREAM):
            yield from pa.ipc.open_stream(self._file)
        else:
            yield from feather.read_table(self._file).to_batches()

    def _parquet_batches(
        self, rows: int, wanted: Collection[int] | None
    ) -> Iterator[pa.RecordBatch]:
        # With a buffer, a row group is decoded as it is read and not loaded first.
        file = parquet.ParquetFile(self._file, buffer_size=2**18, pre_buffer=False)
        schema = file.schema_arrow
        if wanted is None or len(set(schema.names)) < len(schema):
            yield from file.iter_batches(rows, use_threads=False)
            return
        names = [schema.names[index] for index in wanted]
        for batch in file.iter_batches(rows, columns=names, use_threads=False):
            read = dict(zip(batch.schema.names, batch.columns, strict=True))
            nulls = pa.nulls(len(batch), pa.float64())
            columns = [read.get(name, nulls) for name in schema.names]
            yield pa.RecordBatch.from_arrays(columns, schema.names)


def _first_bytes(file: pa.NativeFile) -> bytes:
    file.seek(0)
    return bytes(file.read(8))


def _checked(batches: list[pa.RecordBatch], first_row: int) -> RawTable:
    table = pa.Table.from_batches(batches)
    table.validate(full=True)  # Arrow trusts a file's offsets, and would crash on damaged ones.
    return raw_table_of(table, first_row)
