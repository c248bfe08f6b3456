"""Compressed files and zip archives, opened within limits."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.common.text import printable
from streamvol.files.locations import is_data_file, natural_order

MAX_BYTES = 8 * 2**30
MAX_RATIO = 200  # Prices shrink to a fifth or so, and never to a two-hundredth.
ANY_RATIO_BYTES = 64 * 2**20
MAX_MEMBERS = 100_000

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
    b"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_limited(stream: Any, limit: int = MAX_BYTES) -> bytes:
    chunks = io.BytesIO()
    while chunk := stream.read(2**22):
        chunks.write(chunk)
        check_size(chunks.tell(), limit)
    return chunks.getvalue()


def check_size(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"is larger than {MAX_BYTES // 2**30} GiB, the limit for text; split it or use Parquet"
            if limit == MAX_BYTES
            else f"unpacks to more than {MAX_RATIO} times its size, which prices never do"
        )


def decompressed(raw: bytes) -> bytes:
    """The bytes themselves, unless they are gzip, bzip2, xz or Zstandard."""
    limit = _limit(raw)
    for _ in range(2):  # Some servers compress a file that is compressed already.
        if opener := next((o for start, o in _OPENERS.items() if raw.startswith(start)), None):
            with _unpacking(), opener(io.BytesIO(raw)) as stream:
                raw = read_limited(stream, limit)
    return raw


def is_zip(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_workbook(raw: bytes) -> bool:
    if not is_zip(raw):
        return raw.startswith(_OLD_WORKBOOK)
    return not _WORKBOOK_MEMBERS.isdisjoint(_opened(raw).namelist())


def zip_members(raw: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and the bytes of each price file in an archive."""
    archive = _opened(raw)
    files = [name for name in archive.namelist() if not name.endswith("/")]
    names = sorted(filter(is_data_file, files), key=natural_order) or files[: len(files) == 1]
    # Beside tables, a text file is a note about them.
    names = [name for name in names if not name.lower().endswith(".txt")] or names
    if not names:
        raise InputError("is a zip archive with no price files in it")
    for name in names:
        with _unpacking(), archive.open(name) as member:
            content = read_limited(member, _limit(raw))
        yield name, content


def _opened(raw: bytes) -> zipfile.ZipFile:
    with _unpacking():
        archive = zipfile.ZipFile(io.BytesIO(raw))
    members = archive.infolist()
    if len(members) > MAX_MEMBERS:
        raise InputError(f"holds more than {MAX_MEMBERS:,} files, the limit for an archive")
    if any(member.flag_bits & 1 for member in members):
        raise InputError("is protected by a password; unpack it first")
    check_size(sum(member.file_size for member in members), _limit(raw))
    return archive


def _limit(raw: bytes) -> int:
    return min(MAX_BYTES, max(ANY_RATIO_BYTES, MAX_RATIO * len(raw)))


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *(EOFError, OSError, ValueError, NotImplementedError, OverflowError),
        *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
    ) as error:
        raise InputError(f"is damaged or cut short: {printable(str(error)[:200])}") from None
