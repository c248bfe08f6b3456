"""Results as the bytes that are published."""

from collections.abc import Iterable

import msgspec

from streamvol.bus.links.link import Outgoing
from streamvol.engine.results import Results

_encode = msgspec.json.Encoder().encode


def outgoing(results: Results) -> list[Outgoing]:
    keys, rows = results.keys, results.rows
    places = zip(rows["series"].tolist(), rows["time"].tolist(), results.messages(), strict=True)
    return [
        Outgoing(keys[slot], time, message.revision, _encode(message))
        for slot, time, message in places
    ]


def json_array(payloads: Iterable[bytes]) -> bytes:
    return b"[%b]" % b",".join(payloads)
