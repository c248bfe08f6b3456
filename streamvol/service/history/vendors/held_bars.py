"""Reading the bars that a series holds around a span, to compare a vendor's with."""

import asyncio

import numpy as np

from streamvol.data.bars import Records, SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.data.results import last_versions
from streamvol.data.splits import keep_splits
from streamvol.engine.building.builder import Need
from streamvol.service.flow.writer import Writer
from streamvol.service.history.vendors.coverage import Hole

_NEIGHBOURS = 3  # On each side. Two must agree, and one may be a bad price.


async def held_around(writer: Writer, key: SeriesKey, span: Hole) -> Records:
    """Give the bars or parts in a span, and a few on each side."""
    held, count = await writer.call(lambda store: (store.recent_bars(key), store.count(key)))
    is_whole = len(held) in (0, count)
    if not is_whole and held["time"].searchsorted(span.start) < _NEIGHBOURS:
        length = interval_length(key.interval)
        reach = _NEIGHBOURS * length + min(4 * DAY, 1000 * length)  # Past a closure, if it can.
        need = Need(key, span.start - reach, span.end + reach)
        stored = (await asyncio.to_thread(writer.store.read_parts, [need])).rows
        stored = stored[(stored["time"] >= need.start) & (stored["time"] < need.stop)]
        versions = np.concatenate([stored, held])
        held = keep_splits(last_versions(versions), versions)
    held["series"] = 0
    first, stop = held["time"].searchsorted(span)
    return held[max(first - _NEIGHBOURS, 0) : stop + _NEIGHBOURS]
