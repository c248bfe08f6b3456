"""SQLite's write-ahead log, looked at before SQLite does, and reading a database where it lies.

SQLite takes the first frame that fails its checksum for the log's end, and drops the rest in
silence. The format is that of section 4 of https://www.sqlite.org/fileformat2.html.

`service/admin/backup.py` has a copy of these functions, which a test keeps the same.
"""

import os
import sqlite3
import struct
from pathlib import Path
from typing import BinaryIO

_LOG_HEADER = struct.Struct(">4I8s2I")  # Magic, version, page size, resets, salts, checksum.
_FRAME_HEADER = struct.Struct(">2I8s2I")  # Page, 0 unless it ends a commit, salts, checksum.
_SECTOR = 512


def fault_of_log(log: Path) -> str:
    """Say where a log is damaged, if it is. A torn last commit is no damage."""
    try:
        # A log that is being written can look broken, but not twice in one place.
        with log.open("rb") as first, log.open("rb") as second:
            found = _find_break(first)
            if not found or found != _find_break(second):
                return ""
    except FileNotFoundError:
        return ""
    place, _ = found
    return f"commits follow a break at byte {place:,}" if place else "its header is spoilt"


def open_to_read(database: Path) -> sqlite3.Connection:
    """Connect without changing the database or its log, even in a folder that is read-only."""
    address = f"{database.absolute().as_uri()}?mode=ro"
    has_log, has_index = (Path(f"{database}-{suffix}").exists() for suffix in ("wal", "shm"))
    if (has_log and has_index) or os.access(database.parent, os.W_OK):
        return sqlite3.connect(address, uri=True, isolation_level=None)
    # No daemon has it, and SQLite can make no file here. So it keeps the log's index in memory.
    address += "&vfs=unix-none" if has_log else "&immutable=1"
    connection = sqlite3.connect(address, uri=True, isolation_level=None)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def _find_break(log: BinaryIO) -> tuple[int, bytes] | None:
    """Find the first bad frame, and the log's salts, if that frame had been synced.

    A commit is synced before the next begins. So a frame was synced if the end of its commit, or
    of a later one, has a sound frame after it. Frames from before a reset have other salts.
    """
    header, size = log.read(_LOG_HEADER.size), os.fstat(log.fileno()).st_size
    if len(header) < _LOG_HEADER.size or size <= _LOG_HEADER.size:
        return None
    magic, _, page_size, _, salts, *sums = _LOG_HEADER.unpack(header)
    order = ">" if magic & 1 else "<"
    if magic >> 1 != 0x377F0682 >> 1 or _summed(header[:24], order, [0, 0]) != sums:
        return 0, salts  # The header is synced before any frame is written.
    broken_at, follows_commit, length = 0, False, _FRAME_HEADER.size + page_size
    for place in range(_LOG_HEADER.size, size, length):
        if len(frame := log.read(length)) < length:
            break
        _, ends_commit, frame_salts, *frame_sums = _FRAME_HEADER.unpack_from(frame)
        is_ours = frame_salts == salts
        is_sound = is_ours and _summed(frame[:8] + frame[24:], order, sums) == frame_sums
        if is_sound and follows_commit:
            return broken_at, salts
        if not is_sound and not broken_at:
            broken_at = place
        # A power cut can leave a header that lies in two sectors half old and half new.
        is_header_whole = is_sound or place % _SECTOR + _FRAME_HEADER.size <= _SECTOR
        follows_commit = bool(broken_at and ends_commit and is_ours and is_header_whole)
        sums = frame_sums
    return None


def _summed(data: bytes, order: str, sums: list[int]) -> list[int]:
    """Carry SQLite's checksum on over these bytes."""
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}2I", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return [first, second]
