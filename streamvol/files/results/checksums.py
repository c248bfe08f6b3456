"""The checksum of an archive file, which stays plain Arrow IPC.

Its schema's metadata has the key `streamvol.checksum`. Its last batch has no rows, and under the
same key, `crc32:` and eight hex digits: the CRC-32 of every other byte of the file. A batch's
metadata, unlike the schema's, is not copied into a file that somebody makes from this one.

`service/admin/backup.py` has a copy of the functions that check, which a test keeps the same.
"""

import os
import re
import zlib
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.files.archive_names import FILE_NAME

_KEY = b"streamvol.checksum"
_MAGIC = b"ARROW1"
# Arrow's metadata has each text after its length, and before a zero.
_STORED_KEY = b"\x12\0\0\0streamvol.checksum\0"
_STORED_SUM = re.compile(rb"\x0e\0\0\0crc32:([0-9a-f]{8})\0")
_CHUNK = 2**20  # Far more than the last batch takes.
_LOST = "has lost its checksum"


class Stamp(NamedTuple):
    """What changes when a file does."""

    inode: int
    size: int
    modified: int
    changed: int


def stamp_of(path: Path) -> Stamp:
    found = path.stat()
    return Stamp(found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


class ChecksumWriter:
    """Writes Arrow IPC to a new file that is open for reading too, and sums it as it grows."""

    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        self._file = file
        self._schema = schema.with_metadata((schema.metadata or {}) | {_KEY: b"crc32"})
        self._writer = pa.ipc.new_file(file, self._schema)
        self._crc = self._summed = 0

    def write(self, table: pa.Table) -> None:
        self._writer.write(table)
        end = self._file.tell()
        self._crc, self._summed = _crc_of(self._file, self._summed, end, self._crc), end

    def close(self) -> None:
        """Write the checksum and the footer, and leave the file open."""
        columns = [pa.nulls(0, field.type) for field in self._schema]
        no_rows = pa.RecordBatch.from_arrays(columns, schema=self._schema)
        self._writer.write_batch(no_rows, custom_metadata={_KEY: b"crc32:00000000"})
        self._writer.close()
        size = self._file.tell()
        _, place = _find_checksum(self._file, size)
        assert place is not None
        crc = _crc_of(self._file, self._summed, place, self._crc)
        crc = _crc_of(self._file, place + 8, size, crc)
        self._file.seek(place)
        self._file.write(b"%08x" % crc)


def fault_of_ends(file: BinaryIO) -> str:
    """Say what a look at its first and last bytes shows to be wrong with a file, if anything."""
    size = file.seek(0, os.SEEK_END)
    if size < 24 or _read(file, size - 6, 6) != _MAGIC:
        return "is cut short"
    return "" if _read(file, 0, 6) == _MAGIC else "is damaged at its start"


def fault_of_contents(file: BinaryIO) -> str:
    """Read a whole file, and say what is wrong with it. Those of 0.1 and 0.2 have no checksum."""
    if fault := fault_of_ends(file):
        return fault
    size = file.seek(0, os.SEEK_END)
    is_promised, place = _find_checksum(file, size)
    if place is None:
        return _LOST if is_promised else ""
    crc = _crc_of(file, place + 8, size, _crc_of(file, 0, place, 0))
    return "" if _read(file, place, 8) == b"%08x" % crc else "fails its checksum"


def check_input(file: BinaryIO, name: str = "") -> None:
    """Refuse a damaged archive file that is given as prices, and pass any other file."""
    if not FILE_NAME.fullmatch(name) and fault_of_ends(file):
        return
    # One that pyarrow made from ours still promises a checksum.
    if (fault := fault_of_contents(file)) and fault != _LOST:
        raise InputError(f"this archive file {fault}; restore it from a backup, or leave it out")


def check_local_input(path: Path) -> None:
    """Do `check_input` once for a file, however often it is opened, unless it changes."""
    _check_version(path, stamp_of(path))


@lru_cache(maxsize=2**16)
def _check_version(path: Path, _: Stamp) -> None:
    with path.open("rb") as file:
        check_input(file, path.name)


def _find_checksum(file: BinaryIO, size: int) -> tuple[bool, int | None]:
    """Tell whether the file promises a checksum, and where its digits are."""
    footer = size - 10 - int.from_bytes(_read(file, size - 10, 4), "little")
    start = max(footer - _CHUNK, 0)
    tail = _read(file, start, size - start)
    places = [start + found.start(1) for found in _STORED_SUM.finditer(tail)]
    return _STORED_KEY in tail, max(places, default=None)


def _crc_of(file: BinaryIO, start: int, stop: int, crc: int) -> int:
    for place in range(start, stop, _CHUNK):
        crc = zlib.crc32(_read(file, place, min(_CHUNK, stop - place)), crc)
    return crc


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)
