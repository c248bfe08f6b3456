"""`streamvol series import`: the checks before it, and the account of what it did."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from streamvol.common.errors import InputError
from streamvol.common.text import counted
from streamvol.data.bars import Bars, SeriesKey, format_time, places_by_series
from streamvol.data.intervals import interval_length
from streamvol.engine.options.resampling import route_for
from streamvol.engine.policy import Policy
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.writer import Writer
from streamvol.service.history.files import SLOW_CLOCK
from streamvol.service.history.merger import Merger
from streamvol.store.store import Store

_MOST_NAMED = 5


class Imported(NamedTuple):
    done: str
    left_out: str = ""


async def import_bars(
    writer: Writer, merger: Merger, batches: Iterable[Bars], replace: bool
) -> Imported:
    """Merge bars that may be read several times, if they pass the checks."""
    rows, last_times = await asyncio.to_thread(_survey, batches)
    await writer.call(lambda store: _check(store, last_times))
    with merger.begin(Policy.REPLACE if replace else Policy.HISTORY) as merge:
        await merger.take(merge, batches)
        await merger.finish(merge)

    done = f"read {counted(rows, 'row')} of {len(last_times):,} series: added {merge.added:,} bars"
    done += f" and replaced {merge.replaced:,}" if replace else ", and kept those already held"
    if replace and merge.fewer_parts:
        done += f"; kept {counted(merge.fewer_parts, 'bar')} of which these parts make only some"
    if not merge.left_out:
        return Imported(done)
    names = ", ".join(" ".join(key) for key in list(merge.left_out)[:_MOST_NAMED])
    more = len(merge.left_out) - _MOST_NAMED
    return Imported(
        done,
        f"left out {counted(merge.left_out.total(), 'bar')} of {names}"
        f"{f' and {more:,} more series' if more > 0 else ''}. To change a series so far back "
        f"takes all its bars, and {writer.store.why_bars_expire}. Import its whole history "
        "with --replace, or remove the series first",
    )


def _survey(batches: Iterable[Bars]) -> tuple[int, dict[SeriesKey, int]]:
    """Count the rows, and find the last time under each key."""
    rows, last_times = 0, dict[SeriesKey, int]()
    for bars in batches:
        rows += len(bars)
        for key, places in places_by_series(bars.keys, bars.rows["series"]):
            last_times[key] = int(bars.rows["time"][places][-1])
    return rows, last_times


def _check(store: Store, last_times: Mapping[SeriesKey, int]) -> None:
    moment, wanted = now(), set[SeriesKey]()
    for key, last_time in last_times.items():
        published = store.options.of(key.symbol).resample
        passes, stages = route_for(key.interval, published)
        wanted |= {key._replace(interval=each) for _, each in stages if each in published}
        wanted |= {key} if passes else set()
        if last_time - interval_length(key.interval) > moment + SLOW_CLOCK:
            raise InputError(
                f"{key.symbol} {key.interval} ends in the future, at {format_time(last_time)}; "
                "if its file is in local time, name the zone with --timezone"
            )
    total = len(wanted | store.slots.keys())
    if total > max(store.max_series, len(store.slots)):
        raise InputError(
            f"that would make {total:,} series, and limits.series is {store.max_series:,}"
        )
