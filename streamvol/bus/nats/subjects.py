"""The subjects that bars, positions and results travel on."""

import re
from functools import lru_cache

from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey

BARS = "bars"  # Feeds publish on bars.<interval>.<symbol>,
PARTITIONS = "partitions"  # which the server maps to partitions.<number>.<interval>.<symbol>.
RESULTS = "volatility"
RISK = "risk"  # Books' results are on risk.<book>,
POSITIONS = "positions"  # and their positions on positions.<book>.

_RESERVED = re.compile(r"[%.*> ]")


@lru_cache(maxsize=1 << 16)
def token(symbol: str) -> str:
    """A symbol as one token. The server hashes this, so a symbol has exactly one spelling."""
    return _RESERVED.sub(lambda found: f"%{ord(found[0]):02X}", symbol)


@lru_cache(maxsize=1 << 16)
def subject_of(root: str, key: SeriesKey) -> str:
    return f"{root}.{key.interval}.{token(key.symbol)}"


def result_subject(key: SeriesKey | BookKey) -> str:
    return f"{RISK}.{token(key.book)}" if isinstance(key, BookKey) else subject_of(RESULTS, key)


def as_published(subject: str) -> list[str]:
    """What follows `bars` in the subject that a stored message was sent to: two parts at most."""
    return subject.split(".", 3)[2:] if is_partitioned(subject) else subject.split(".", 2)[1:]


def is_partitioned(subject: str) -> bool:
    return subject.startswith(f"{PARTITIONS}.")


def mapping(partitions: int) -> str:
    """The line of the server's settings that deals symbols to partitions."""
    number = f"{{{{partition({partitions},2)}}}}"
    return f'"{BARS}.*.*": "{PARTITIONS}.{number}.{{{{wildcard(1)}}}}.{{{{wildcard(2)}}}}"'
