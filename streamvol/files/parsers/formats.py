"""Opening a file as the format that its first bytes show, whatever its name says."""

import io
import mmap
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import printable
from streamvol.files.locations import STANDARD_INPUT, local_path, locate, shown
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.columnar import ColumnarFile, is_columnar
from streamvol.files.parsers.decoding import to_utf8
from streamvol.files.parsers.delimited import read_delimited
from streamvol.files.parsers.file_names import day_in_name, symbol_in_path
from streamvol.files.parsers.header import PRICE_TABLE, TableKind
from streamvol.files.parsers.json_tables import is_json, read_json
from streamvol.files.parsers.raw_table import RawTable, reading
from streamvol.files.parsers.unpacking import (
    MAX_BYTES,
    check_size,
    decompressed,
    is_workbook,
    is_zip,
    read_limited,
    zip_members,
)
from streamvol.files.results.checksums import check_input, check_local_input
lazy from streamvol.files.parsers.workbooks import read_workbook

_WORTH_MAPPING = 2**24


class InputFile(NamedTuple):
    """A file, or a member of an archive."""

    name: str  # For messages.
    path: str  # Whose name may give the symbol; "" for a pipe.
    load: Callable[[], RawTable]


def input_files_in(
    location: str, options: ReadOptions, kind: TableKind = PRICE_TABLE
) -> Iterator[InputFile]:
    name, path = shown(location), named_path(location)
    with reading(name):
        if file := open_columnar(location):
            yield InputFile(name, path, file.raw_table)
            return
        if options.encoding is None and (mapped := _mapped_csv(location)):
            yield InputFile(name, path, partial(read_delimited, mapped, options, kind))
            return
        raw = decompressed(_read_bytes(location))
        if not is_zip(raw) or is_workbook(raw):
            yield InputFile(name, path, partial(_raw_table, raw, options, kind))
            return
        for member, content in zip_members(raw):
            load = partial(_member_table, content, options, kind)
            yield InputFile(f"{name}, {printable(member)}", f"{path}/{member}", load)


def named_path(location: str) -> str:
    return "" if _is_pipe(location) else locate(location)[1]


def with_path_facts(raw_table: RawTable, path: str) -> RawTable:
    raw_table.symbol = raw_table.symbol or symbol_in_path(path)
    raw_table.day = day_in_name(path)
    return raw_table


def open_columnar(location: str) -> ColumnarFile | None:
    """None unless this is Arrow or Parquet, in a file that can be read more than once."""
    if _is_pipe(location):
        return None
    if (local := local_path(location)) is None:
        system, path = locate(location)
        remote = system.open_input_file(path)
        check_input(remote, path.rpartition("/")[2])
        remote.seek(0)
        return ColumnarFile(remote) if is_columnar(remote.read(8)) else None
    check_local_input(local)
    with local.open("rb") as file:
        if not is_columnar(file.read(8)):
            return None
        return ColumnarFile(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _mapped_csv(location: str) -> mmap.mmap | None:
    """A large file of plain ASCII needs no decoding, so it is parsed where it lies."""
    local = None if _is_pipe(location) else local_path(location)
    if local is None or not _WORTH_MAPPING <= local.stat().st_size <= MAX_BYTES:
        return None
    with local.open("rb") as file:
        text = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    ends = text[:4096] + text[-1:]
    if not ends.isascii() or b"\0" in ends or b"\x1a" in ends or is_json(ends):
        return None
    return text if np.frombuffer(text, np.uint8).max() < 128 else None


def _is_pipe(location: str) -> bool:
    if location in (STANDARD_INPUT, "/dev/stdin"):
        return True
    local = local_path(location)
    return local is not None and local.exists() and not local.is_file()


def _read_bytes(location: str) -> bytes:
    if location == STANDARD_INPUT:
        return read_limited(sys.stdin.buffer)
    if (local := local_path(location)) is None:
        system, path = locate(location)
        with system.open_input_stream(path, compression=None) as remote:
            return read_limited(remote)
    if local.is_char_device() and not local.samefile("/dev/stdin"):
        raise InputError("is a device, not a file")
    with local.open("rb") as file:
        if not local.is_file():
            return read_limited(file)
        check_size(local.stat().st_size)
        return file.read()


def _member_table(content: bytes, options: ReadOptions, kind: TableKind) -> RawTable:
    content = decompressed(content)
    if is_zip(content) and not is_workbook(content):
        raise InputError("is an archive inside an archive; unpack the outer one first")
    return _raw_table(content, options, kind)


def _raw_table(raw: bytes, options: ReadOptions, kind: TableKind) -> RawTable:
    if is_columnar(raw):
        check_input(io.BytesIO(raw))
        return ColumnarFile(raw).raw_table()
    if is_workbook(raw):
        return read_workbook(raw, options.sheet, kind)
    text, note, is_doubtful = to_utf8(raw, options.encoding)
    raw_table = read_json(text, kind) if is_json(text) else read_delimited(text, options, kind)
    raw_table.notes += [note] if note else []
    raw_table.may_be_garbled = is_doubtful
    return raw_table
