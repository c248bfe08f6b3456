"""Series and books in MQTT topics."""

import re
from collections.abc import Sequence
from functools import lru_cache
from urllib.parse import quote, unquote

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey

BARS_PREFIX = "bars"
POSITIONS_PREFIX = "positions"
RISK_PREFIX = "risk"

_BOOK = "${book}"
_PLACEHOLDERS = ("${interval}", "${symbol}", _BOOK)
# With % itself encoded, decoding gives back exactly the symbol.
_RESERVED = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]")


def encode_level(text: str) -> str:
    """Percent-encode the characters that one level of a topic cannot hold."""
    return _RESERVED.sub(lambda found: quote(found[0], safe=""), text)


@lru_cache(maxsize=65_536)
def series_topic(prefix: str, key: SeriesKey) -> str:
    return f"{prefix}/{key.interval}/{encode_level(key.symbol)}"


def books_prefix(given: str | None, prefix: str) -> str:
    """Give the prefix of books' results. Subscribers to the series' `prefix` must not get them."""
    if given is None:
        return f"{RISK_PREFIX}-books" if _overlap(RISK_PREFIX, prefix) else RISK_PREFIX
    if _overlap(given := check_topic(given.rstrip("/"), "books_prefix"), prefix):
        raise InputError(
            f"books_prefix: {given} overlaps the prefix {prefix}, "
            "where subscribers expect only series"
        )
    return given


def _overlap(one: str, other: str) -> bool:
    return f"{one}/".startswith(f"{other}/") or f"{other}/".startswith(f"{one}/")


def book_topic(prefix: str, key: BookKey) -> str:
    return f"{prefix}/{encode_level(key.book)}"


def check_topic(topic: str, key: str) -> str:
    """A topic, or the start of one, that can be published to."""
    if not _is_sane(topic) or re.search(r"[+#]|^\$", topic):
        raise InputError(f"{key}: {quoted(topic)} must be a topic, without + # or a leading $")
    return topic


def subscription(pattern: str) -> str:
    """The filter to subscribe to, for a topic that may have placeholders as levels."""
    levels = ["+" if level in _PLACEHOLDERS else level for level in pattern.split("/")]
    inner = levels[:-1] if levels[-1] == "#" else levels
    if not _is_sane(pattern) or any(re.search(r"#|.\+|\+.|\$\{", level) for level in inner):
        raise InputError(
            f"topics: {quoted(pattern)} is not valid; "
            "+, ${symbol}, ${interval} and ${book} must each be a whole level, and # the last one"
        )
    if levels[0] == "$share":
        raise InputError("topics: a shared subscription would split a series between daemons")
    return "/".join(levels)


def check_placeholders(patterns: Sequence[str], are_of_positions: bool) -> None:
    kind = "positions" if are_of_positions else "bars"
    for name in _PLACEHOLDERS:
        if (name == _BOOK) != are_of_positions and any(name in each for each in patterns):
            raise InputError(f"topics: {name} has no effect on a source of {kind}")


def _is_sane(topic: str) -> bool:
    return 0 < len(topic) <= 1000 and topic.isprintable()


class TopicReader:
    """Finds the symbol and the interval that a topic names."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = [_expression(pattern) for pattern in patterns if "${" in pattern]
        # Publishers often leave the slash of BTC/USD as it is.
        self._patterns.append(re.compile(f"{BARS_PREFIX}/(?P<interval>[^/]*)/(?P<symbol>.*)"))

    def read(self, topic: str) -> tuple[str | None, str | None]:
        for pattern in self._patterns:
            if found := pattern.fullmatch(topic):
                named = found.groupdict()
                symbol, interval = named.get("symbol", ""), named.get("interval", "")
                return unquote(symbol, errors="surrogateescape") or None, unquote(interval) or None
        return None, None


class BookTopics:
    """Finds the book that a topic names."""

    def __init__(self, patterns: Sequence[str]) -> None:
        named = [pattern for pattern in patterns if _BOOK in pattern]
        self._patterns = [_expression(each) for each in (*named, f"{POSITIONS_PREFIX}/{_BOOK}")]

    def read(self, topic: str) -> str | None:
        for pattern in self._patterns:
            if found := pattern.fullmatch(topic):
                return unquote(found["book"], errors="surrogateescape") or None
        return None


def _expression(pattern: str) -> re.Pattern[str]:
    special = {"+": "[^/]*"} | {name: f"(?P<{name.strip('${}')}>[^/]*)" for name in _PLACEHOLDERS}
    levels = pattern.removesuffix("/#").split("/")
    if any(levels.count(name) > 1 for name in _PLACEHOLDERS):
        raise InputError(f"topics: {quoted(pattern)} has the same placeholder twice")
    rest = "(?:/.*)?" if pattern.endswith("/#") else ""
    return re.compile("/".join(special.get(level, re.escape(level)) for level in levels) + rest)
