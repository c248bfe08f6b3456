"""What a book holds, and the checks on it, wherever it comes from.

Positions are confidential, so no error here quotes a size.
"""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted
from streamvol.data.bars import check_symbol

MAX_POSITIONS = 20_000  # In one book.
MAX_SIZE = 1e18
MAX_NAME_LENGTH = 128

BAD_POSITIONS = "bad_positions"  # The reason for which they are rejected.


class Holdings(NamedTuple):
    """Signed sizes by symbol, none of them 0. Make one with `checked_holdings`."""

    positions: dict[str, float]  # In money.
    quantities: dict[str, float]  # In units, which are valued at each close.

    def symbols(self) -> list[str]:
        return list(self.positions | self.quantities)

    def plus(self, other: Holdings) -> Holdings:
        sums = (
            {symbol: ours.get(symbol, 0.0) + theirs.get(symbol, 0.0) for symbol in ours | theirs}
            for ours, theirs in zip(self, other, strict=True)
        )
        return checked_holdings(*sums)


NOTHING = Holdings({}, {})


class NewHoldings(NamedTuple):
    """A message that replaces the whole of a book."""

    book: str
    holdings: Holdings


def checked_holdings(positions: object, quantities: object) -> Holdings:
    """Check two mappings of symbols to numbers, either of which may be None."""
    holdings = Holdings(_checked("positions", positions), _checked("quantities", quantities))
    check_member_count(len(holdings.symbols()))
    return holdings


def check_member_count(count: int) -> None:
    if count > MAX_POSITIONS:
        raise RejectedError(
            BAD_POSITIONS, f"a book may hold {MAX_POSITIONS:,} symbols, and this has {count:,}"
        )


def check_book_name(name: str) -> str:
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
        raise RejectedError(
            BAD_POSITIONS,
            f"a book's name must be 1 to {MAX_NAME_LENGTH} printable characters, with no space "
            f"around them, not {quoted(name)}",
        )
    return name


def _checked(field: str, given: object) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise RejectedError(BAD_POSITIONS, f"{field} must map each symbol to a number")
    check_member_count(len(given))
    sizes: dict[str, float] = {}
    for name, size in given.items():
        if not isinstance(name, str):
            raise RejectedError(BAD_POSITIONS, f"{field}: the symbol {quoted(name)} is not text")
        try:
            symbol = check_symbol(name)
        except RejectedError as error:
            raise RejectedError(BAD_POSITIONS, f"{field}: {error}") from None
        if symbol in sizes:
            raise RejectedError(BAD_POSITIONS, f"{field}: {quoted(symbol)} is given twice")
        if not _is_size(size):
            raise RejectedError(
                BAD_POSITIONS, f"{field}: {quoted(symbol)} must be a number of at most {MAX_SIZE:g}"
            )
        sizes[symbol] = float(size)
    return {symbol: size for symbol, size in sizes.items() if size}


def _is_size(size: Any) -> bool:
    if isinstance(size, bool) or not isinstance(size, numbers.Real | Decimal):
        return False
    try:
        return abs(float(size)) <= MAX_SIZE
    except OverflowError, ValueError:
        return False
