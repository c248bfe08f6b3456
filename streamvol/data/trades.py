"""A trade travels as a bar does, under the interval `TRADES`.

Its price is the `close` and its size the `volume`. A float cannot hold every id, so `open` and
`high` each hold half of it. `low` is NaN, or the time since which trades may have been missed.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import TRADES

NO_ID = -1


def trade(symbol: str, time: int, price: float, size: float = math.nan, number: int = NO_ID) -> Bar:
    """`number` is from `id_number`."""
    return Bar(SeriesKey(symbol, TRADES), time, price, *divmod(number, 2**32), math.nan, size)


def after_outage(first: Bar, since: int) -> Bar:
    """A symbol's first trade at or after the time from which its trades may have been missed."""
    return first._replace(low=float(since))


def id_number(trade_id: int | str) -> int:
    """A numeric id, which orders trades of one time, or else a digest below `NO_ID`."""
    text = str(trade_id)
    if text.isascii() and text.isdecimal() and len(text) < 20 and int(text) < 2**63:
        return int(text)
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return -2 - (int.from_bytes(digest) >> 2)


def id_columns(numbers: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
    """The columns of `BAR` that hold these numbers. NaN in both also means no id."""
    return {"open": (numbers >> 32).astype(float), "high": (numbers & 2**32 - 1).astype(float)}
