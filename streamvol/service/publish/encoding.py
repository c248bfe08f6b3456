"""Results as the bytes that are published."""

from collections.abc import Iterable

import msgspec

from streamvol.bus.links.link import Outgoing
from streamvol.data.book_message import BookKey
from streamvol.data.results import REMOVED, Results
from streamvol.store.book_results import BookRecord

_encode = msgspec.json.Encoder().encode

_ROWS_AT_ONCE = 256  # So that a restart never holds every series' numbers as Python objects.


def outgoing(results: Results) -> list[Outgoing]:
    """Encode each result's message as JSON. That of a series which was removed is empty."""
    keys, encoded, new = results.keys, [], tuple.__new__  # Three times as fast as calling Outgoing.
    for start in range(0, len(results), _ROWS_AT_ONCE):
        some = results[start : start + _ROWS_AT_ONCE]
        columns = (some.rows[name].tolist() for name in ("series", "time", "flags"))
        for series, time, flags, message in zip(*columns, some.each_message(), strict=True):
            payload = b"" if flags & REMOVED else _encode(message)
            encoded.append(new(Outgoing, (keys[series], time, message.revision, payload)))
    return encoded


def all_outgoing(runs: Iterable[Results]) -> list[Outgoing]:
    return [each for results in runs for each in outgoing(results)]


def book_outgoing(records: Iterable[BookRecord]) -> list[Outgoing[BookKey]]:
    return [Outgoing(BookKey(r.book), r.time, r.revision, r.payload) for r in records]


def json_array(payloads: Iterable[bytes]) -> bytes:
    return b"[%b]" % b",".join(payloads)
