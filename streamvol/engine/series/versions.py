"""The versions of recent bars that have been corrected, so that a redelivery undoes nothing."""

import hashlib
import math
import struct

import numpy as np

from streamvol.data.bars import BUILT, NO_SPLIT, PRICE_FIELDS, REDELIVERED
from streamvol.data.verdicts import MAX_REVISIONS, Verdict
from streamvol.model.jit import Record


class Versions:
    """Each is known by a digest of its prices, under its series' slot and its bar's time."""

    def __init__(self) -> None:
        self._replaced: dict[int, dict[int, list[int]]] = {}

    def verdict_on_correction(self, slot: int, bar: Record, held: Record) -> Verdict:
        """Refuse a live correction that is a stale copy of an earlier version, or one too many.

        Only the source of the held version can truly go back: another may just be slower.
        """
        if bar["tags"] & BUILT:
            return Verdict.CORRECTED
        may_be_stale = bar["tags"] & REDELIVERED or held["source"] not in (0, bar["source"])
        digest = _digest(bar, bar["split"])
        known = self._replaced.get(slot, {}).get(int(held["time"]), ())
        # A bar that gives only its close repeats any version that had that close.
        shift = 32 if all(math.isnan(bar[name]) for name in PRICE_FIELDS[1:]) else 0
        if may_be_stale and any(each >> shift == digest >> shift for each in known):
            return Verdict.SUPERSEDED
        return Verdict.TOO_MANY_REVISIONS if len(known) >= MAX_REVISIONS else Verdict.CORRECTED

    def add(self, slot: int, bar: Record) -> None:
        # It may have come without its split, and kept that of the version before it.
        for split in (bar["split"], NO_SPLIT):
            self._add(slot, int(bar["time"]), _digest(bar, split))

    def drop_before(self, slot: int, time: int) -> None:
        by_time = self._replaced.get(slot, {})
        for old in [old for old in by_time if old < time]:
            del by_time[old]

    def drop(self, slot: int) -> None:
        self._replaced.pop(slot, None)

    def save(self, slot: int) -> bytes:
        if not (by_time := self._replaced.get(slot)):
            return b""
        return np.array([(t, d) for t, each in by_time.items() for d in each], "<i8").tobytes()

    def load(self, slot: int, saved: bytes) -> None:
        """Add to those that are known."""
        for time, digest in struct.iter_unpack("<qq", saved):
            self._add(slot, time, digest)

    def _add(self, slot: int, time: int, digest: int) -> None:
        digests = self._replaced.setdefault(slot, {}).setdefault(time, [])
        if digest not in digests:
            digests.append(digest)


def _digest(bar: Record, split: float) -> int:
    """The upper half is of the close and split. NaN has many spellings in bits, and one in text."""
    prices = [float(bar[name]) for name in PRICE_FIELDS]
    ending = "" if split == NO_SPLIT else f" {split}"
    texts = f"{prices[0]}{ending}", f"{prices}{ending}"
    halves = (hashlib.blake2b(text.encode(), digest_size=4).digest() for text in texts)
    return int.from_bytes(b"".join(halves), signed=True)
