"""Which history a series needs."""

from collections.abc import Collection, Iterator, Mapping
from itertools import islice

from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import DAY, TRADES, interval_length
from streamvol.data.results import GAP
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import route_for
from streamvol.service.history.vendors.fetcher import MOST_MISSED
from streamvol.store.revisions import LatestRevisions
from streamvol.store.store import Store

_MOST_FILES_SEARCHED = 1000


def to_fetch(
    key: SeriesKey, options: Options, offered: Collection[str], warm_bars: int
) -> Iterator[tuple[SeriesKey, int]]:
    """Yield the vendor's series to follow for what a feed sends, and how many bars warm each.

    Built days are warmed by the vendor's days, and then need parts only for the day that is open.
    """
    published = options.of(key.symbol).resample
    try:
        passes, stages = route_for(key.interval, published)
    except InputError:
        return
    part = stages[0][1] if key.interval == TRADES else key.interval
    length, targets = interval_length(part), [target for _, target in stages]
    spans = [warm_bars * length] if passes or length >= DAY else []
    built = (interval_length(target) for target in targets if target in published)
    spans += [warm_bars * each for each in built if each < DAY]
    if "1d" in targets:
        spans.append(DAY + length if "1d" in offered else warm_bars * DAY)
        if "1d" in offered:
            yield key._replace(interval="1d"), warm_bars
    if part in offered:
        yield key._replace(interval=part), min(max(spans) // length, max(MOST_MISSED, warm_bars))


def series_with_gaps(store: Store, since: Mapping[SeriesKey, int]) -> set[SeriesKey]:
    """Find those of these series that have a gap after the seq given."""
    revisions, found, waiting = LatestRevisions(), set[SeriesKey](), set(since)
    for results in islice(store.look_back(since) if since else (), _MOST_FILES_SEARCHED):
        rows = results.rows[revisions.among(results)]
        for row in rows[rows["flags"] & GAP != 0]:
            if row["seq"] > since[key := results.keys[row["series"]]]:
                found.add(key)
        waiting = {k for k in waiting - found if revisions.counts[k] < store.count(k) - since[k]}
        if not waiting:
            break
    return found
