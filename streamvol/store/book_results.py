"""Every result that books have published, in a table of the database."""

from collections.abc import Container, Sequence
from compression import zstd
from typing import NamedTuple

from streamvol.books.risk import NO_ROW
from streamvol.data.bars import LATEST_TIME
from streamvol.data.periods import ALL_TIME, Period
from streamvol.store.database import Database, with_checksum

_BYTES_OF_A_POSITION = 1024  # About those of a series' result.
_PAGE_BYTES = 2**20
_EXPIRED_AT_ONCE = 200


class BookRecord(NamedTuple):
    """A result as it is stored. With no payload, it says that the book has been removed."""

    book: str
    key: int  # Of its row.
    time: int
    revision: int
    payload: bytes  # Its JSON.

    @property
    def weight(self) -> int:
        """Give the positions that it takes in the journal, by which backlogs' memory is bounded."""
        return 1 + len(self.payload) // _BYTES_OF_A_POSITION


class PackedResult(NamedTuple):
    key: int
    published_at: int
    packed: bytes

    def payload(self) -> bytes:
        return zstd.decompress(self.packed)


class BookResults:
    def __init__(self, database: Database) -> None:
        self._database = database

    def write(self, records: Sequence[BookRecord], published_at: int) -> None:
        """Add to the transaction that is open."""
        for book, key, time, _, payload in records:
            if payload:
                record = with_checksum(zstd.compress(payload, 1))
                self._database.put("book_results", None, book, key, time, published_at, record)

    def books(self) -> list[str]:
        if self._database.format < 3:
            return []
        with self._database.errors():
            return [
                b for (b,) in self._database.sql.execute("SELECT DISTINCT book FROM book_results")
            ]

    def last(self, book: str, key: int) -> bytes:
        """Give the payload of a row's last revision. A book with no row may have none."""
        found = self.page(book, key + 1, 1, ALL_TIME)
        if found and found[0].key == key:
            return found[0].payload()
        if key != NO_ROW:
            raise self._database.damaged("a book's latest result is missing")
        return b""

    def page(
        self, book: str, before: int, most: int, period: Period, as_of: int = LATEST_TIME
    ) -> list[PackedResult]:
        """Read a few rows that precede a key, from the newest back, each in its last revision."""
        query = (
            "SELECT key, published_at, result, max(id) FROM book_results "
            "WHERE book = ? AND key < ? AND time >= ? AND time < ? AND published_at <= ? "
            "GROUP BY key ORDER BY key DESC LIMIT ?"
        )
        found, size = [], 0
        with self._database.errors():
            rows = self._database.sql.execute(query, (book, before, *period, as_of, most))
            for key, published_at, stored, _ in rows:
                found.append(PackedResult(key, published_at, bytes(self._database.checked(stored))))
                if (size := size + len(found[-1].packed)) >= _PAGE_BYTES:
                    break
            rows.close()
        return found

    def expire(
        self, published_before: int, most_kept: int, latest: Container[tuple[str, int]]
    ) -> None:
        """Drop a few of the oldest, if they are too old or too many, but no book's latest row."""
        with self._database.errors():
            sql = self._database.sql
            (newest,) = sql.execute("SELECT ifnull(max(id), 0) FROM book_results").fetchone()
            oldest = sql.execute("SELECT id, published_at, book, key FROM book_results ORDER BY id")
            expired = list[tuple[int]]()
            for number, published_at, *row in oldest:
                is_due = published_at < published_before or number <= newest - most_kept
                if not is_due or len(expired) == _EXPIRED_AT_ONCE:
                    break
                if tuple(row) not in latest:
                    expired.append((number,))
            oldest.close()
        if expired:
            with self._database.transaction():
                sql.executemany("DELETE FROM book_results WHERE id = ?", expired)
