"""Books' results cut down to what the page shows, since one may have thousands of positions."""

import heapq
import math
from collections.abc import Mapping

import msgspec

from streamvol.data.book_message import BookKey, BookPosition, BookResult

MOST_CONTRIBUTORS, MOST_HEDGES, MOST_MISSING = 6, 4, 20

_decode = msgspec.json.Decoder(BookResult).decode


def abridged(payload: bytes) -> bytes:
    """Keep the positions with the largest shares either way, and the first that are missing."""
    result = _decode(payload)
    counted = [each for each in result.positions if each.share is not None]
    contributors = heapq.nlargest(MOST_CONTRIBUTORS, (p for p in counted if _share(p) >= 0), _share)
    hedges = heapq.nsmallest(MOST_HEDGES, (p for p in counted if _share(p) < 0), _share)
    shown = contributors + hedges
    # Those that are left out of the risk matter more than those that are only late.
    missing = set(result.missing)
    absent = (each for each in result.positions if each.symbol in missing)
    changes = {
        "members": len(result.positions),
        "positions": shown,
        "others": len(counted) - len(shown),
        "others_share": math.fsum(map(_share, counted)) - math.fsum(map(_share, shown)),
        "missing": sorted(absent, key=lambda each: each.share is not None)[:MOST_MISSING],
        "missing_count": len(missing),
    }
    return msgspec.json.encode(msgspec.structs.asdict(result) | changes)


def _share(position: BookPosition) -> float:
    return position.share or 0.0


class AbridgedBooks:
    """The latest result of each book, abridged once however often it is asked for."""

    def __init__(self, payloads: Mapping[BookKey, bytes]) -> None:
        self._payloads = payloads
        self._abridged: dict[bytes, msgspec.Raw] = {}

    def latest(self) -> list[msgspec.Raw]:
        """Give them as JSON. Any thread may call it."""
        known = self._abridged
        self._abridged = found = {
            payload: known.get(payload) or msgspec.Raw(abridged(payload))
            for payload in list(self._payloads.values())
        }
        return list(found.values())
