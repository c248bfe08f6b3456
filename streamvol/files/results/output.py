"""Output files, which appear whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, BinaryIO, Self

import pyarrow as pa
lazy import pyarrow.compute as pc
lazy from pyarrow import csv, parquet

from streamvol.common.errors import InputError, StreamvolError
from streamvol.files.arrays import is_text
from streamvol.files.locations import local_path, locate, reason_of, shown

Location = str | os.PathLike[str]

# A spreadsheet takes a cell that starts so for a formula, unless an apostrophe comes first.
FORMULA_START = r"'*[=+\-@\t\r]"

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PARQUET = (".parquet", ".pq")
_MISLEADING = (".json", ".jsonl", ".ndjson", ".xls", ".xlsx", ".txt", ".gz", ".zip", ".zst", ".bz2")


@contextmanager
def atomic_file(path: Location, inputs: Sequence[Location] = ()) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block has ended without an error."""
    location = os.fspath(path)
    mode, local = _check_destination(location, inputs), local_path(location)
    with _remote_file(location) if local is None else _local_file(location, local, mode) as file:
        yield file


def check_table_path(location: str, inputs: Sequence[Location]) -> None:
    """Refuse now what a `TableWriter` would refuse after the inputs have been read."""
    table_suffix(location)
    _check_destination(location, inputs)


class TableWriter:
    """Writes tables to one file: Parquet, CSV or TSV by its suffix, else Arrow IPC."""

    def __init__(self, path: Location, schema: pa.Schema, inputs: Sequence[Location] = ()) -> None:
        self._path = os.fspath(path)
        self._schema = schema
        self._inputs = inputs
        self._suffix = table_suffix(self._path)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._writer = self._open(stack.enter_context(atomic_file(self._path, self._inputs)))
            stack.push(self._close)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def write(self, table: pa.Table | pa.RecordBatch) -> None:
        with _writing(self._path):
            self._writer.write(_defused(table) if self._suffix in _SEPARATORS else table)

    def _open(self, file: BinaryIO) -> Any:
        if self._suffix in _PARQUET:
            # Building dictionaries of estimates, which never repeat, would double the time.
            texts = [field.name for field in self._schema if is_text(field.type)]
            return parquet.ParquetWriter(file, self._schema, use_dictionary=texts)
        if self._suffix in _SEPARATORS:
            options = csv.WriteOptions(delimiter=_SEPARATORS[self._suffix])
            return csv.CSVWriter(file, self._schema, write_options=options)
        return pa.ipc.new_file(file, self._schema)

    def _close(self, kind: type[BaseException] | None, *_: object) -> None:
        # Closing after a failure can fail again, and the first failure is the one to report.
        with suppress(OSError, pa.ArrowException) if kind else _writing(self._path):
            self._writer.close()


def table_suffix(location: str) -> str:
    """Give the suffix in lower case, or refuse one of a format that is not written."""
    if (suffix := PurePath(location.partition("?")[0]).suffix.lower()) in _MISLEADING:
        raise InputError(
            f"{shown(location)}: cannot write {suffix} files; "
            "end the name with .arrow, .parquet or .csv"
        )
    return suffix


def _defused(table: pa.Table | pa.RecordBatch) -> pa.Table | pa.RecordBatch:
    for place, field in enumerate(table.schema):
        if is_text(field.type):
            safe = pc.replace_substring_regex(table.column(place), f"^({FORMULA_START})", r"'\1")
            table = table.set_column(place, field, safe)
    return table


@contextmanager
def _writing(location: str, kind: type[StreamvolError] = StreamvolError) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise kind(f"{shown(location)}: cannot write: {reason_of(error)}") from None


@contextmanager
def _local_file(location: str, path: Path, mode: int | None) -> Iterator[BinaryIO]:
    if mode is not None and not stat.S_ISREG(mode):
        # A pipe or a device is written in place: a rename would put a file where it was.
        with _writing(location), path.open("wb") as device:
            yield device
        return
    path = Path(os.path.realpath(path))
    temporary = path.with_name(temporary_name(path.name))
    try:
        with _writing(location, InputError):
            file = temporary.open("xb")
        with _writing(location), file:
            if mode is not None:
                temporary.chmod(stat.S_IMODE(mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        with _writing(location):
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
    sync_folder(path.parent)


def _check_destination(location: str, inputs: Sequence[Location]) -> int | None:
    """The mode of the local file that is there now, if there is one."""
    if not location or "\0" in location:
        raise InputError(f"{location!r} is not a file's name")
    sources = [os.fspath(source) for source in inputs]
    if (path := local_path(location)) is not None:
        with _writing(location, InputError):
            return _check_local(location, path, sources)
    if location in sources:
        raise InputError(f"{shown(location)}: is also an input; write to another file")
    return None


def _check_local(location: str, path: Path, inputs: Sequence[str]) -> int | None:
    if location.endswith("/") or path.is_dir():
        raise InputError(f"{shown(location)}: is a folder; name a file to write")
    if not path.parent.is_dir():
        raise InputError(f"{shown(location)}: there is no folder {shown(str(path.parent))}")
    try:
        there = path.stat()
    except FileNotFoundError:
        if not os.access(Path(os.path.realpath(path)).parent, os.W_OK):
            raise InputError(f"{shown(location)}: cannot write: its folder is read-only") from None
        return None
    for source in filter(None, map(local_path, inputs)):
        if source.exists() and os.path.samestat(there, source.stat()):
            raise InputError(f"{shown(location)}: is also an input; write to another file")
    if not os.access(path, os.W_OK):
        raise InputError(f"{shown(location)}: is read-only")
    return there.st_mode


@contextmanager
def _remote_file(location: str) -> Iterator[BinaryIO]:
    system, path = locate(location)
    folder, _, name = path.rpartition("/")
    temporary = f"{folder}/{temporary_name(name)}"
    with _writing(location, InputError):
        file = system.open_output_stream(temporary, compression=None)
    try:
        with _writing(location):
            with file:
                yield file
            system.move(temporary, path)
    except BaseException:
        with suppress(OSError):
            system.delete_file(temporary)
        raise


def temporary_name(name: str) -> str:
    return f".{name[:40]}.{secrets.token_hex(4)}.tmp"


def sync_folder(folder: Path) -> None:
    """Make the rename last through a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
