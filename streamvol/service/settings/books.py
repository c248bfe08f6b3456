"""The `[[books]]` tables of the settings file."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from streamvol.common.errors import InputError
from streamvol.common.text import counted, quoted
from streamvol.data.holdings import MAX_SIZE, Holdings, check_book_name, checked_holdings
from streamvol.data.intervals import normalise_interval

MAX_BOOKS = 500

_SIZES = "positions", "quantities"


class BookSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A portfolio whose risk is published.

    Attributes:
        name: Its name in topics, routes and metrics.
        interval: The interval of its members' bars.
        positions: Signed money by symbol. Put a symbol with a dot in quotes.
        quantities: Signed units by symbol, which are valued at each close.
        limit: The limit on its 99% one-bar value at risk.
    """

    name: str
    interval: str
    positions: dict[str, Any] | None = None
    quantities: dict[str, Any] | None = None
    limit: Annotated[float, Meta(gt=0, le=MAX_SIZE)] | None = None

    def __post_init__(self) -> None:
        check_book_name(self.name)
        msgspec.structs.force_setattr(self, "interval", normalise_interval(self.interval))
        for field in _SIZES:
            for symbol, size in (getattr(self, field) or {}).items():
                if isinstance(size, dict) and size:  # TOML takes BRK.B for a table in a table.
                    whole = f"{symbol}.{next(iter(size))}"
                    raise InputError(f"{field}: put a symbol with a dot in quotes: {quoted(whole)}")
        self.holdings()

    def __repr__(self) -> str:
        return f"BookSettings({self.name!r}, ...)"  # Positions are confidential.

    def holdings(self) -> Holdings:
        return checked_holdings(self.positions, self.quantities)

    def digest(self) -> str:
        """Stand for the holdings that it gives. It is empty if it leaves them to messages."""
        if self.positions is None and self.quantities is None:
            return ""
        return hashlib.sha256(msgspec.json.encode(self.holdings(), order="sorted")).hexdigest()

    def masked(self) -> dict[str, Any]:
        """Give its table with no sizes, since what `check` prints may go to a log."""
        table = {
            name: value for name, value in msgspec.to_builtins(self).items() if value is not None
        }
        return table | {
            name: counted(len(table[name]), "symbol") for name in _SIZES if name in table
        }


def check_books(books: Sequence[BookSettings]) -> None:
    if len(books) > MAX_BOOKS:
        raise InputError(f"books: there may be {MAX_BOOKS:,}, and there are {len(books):,}")
    for name, count in Counter(book.name for book in books).items():
        if count > 1:
            raise InputError(f"books: {count} are named {quoted(name)}; give each its own name")
