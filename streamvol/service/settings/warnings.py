"""What is wrong with settings that are valid."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.symbols import asked_series, our_symbol
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import RejectedError
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.engine.building.session_hours import builds_days
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import is_exchange, last_known_day
from streamvol.service.settings.resolved import symbols_of

_NOTICE = np.timedelta64(31, "D")
_ZONE_OF_US_STOCKS = "America/New_York"


def calendar_warning(name: str | None, now: float | None = None) -> str | None:
    last, today = last_known_day(name), np.datetime64(int(now or time.time()), "s").astype("M8[D]")
    if last is None or last - today > _NOTICE:
        return None
    return (
        f"the calendar {name} {'ended' if last < today else 'ends'} on {last}; after that its "
        "usual hours carry on, with no holidays. Upgrade exchange_calendars"
    )


def shared_series_warnings(sources: Sequence[SourceSettings]) -> list[str]:
    """One for each group of sources whose settings name the same series."""
    senders = defaultdict[SeriesKey, dict[int, None]](dict)
    for place, source in enumerate(map(resolve_source, sources)):
        only = [SeriesKey(symbol, source.interval or "") for symbol in source.symbols[:1]]
        for symbol, interval in asked_series(source)[0] or only:
            with suppress(RejectedError):
                senders[SeriesKey(our_symbol(source, symbol), interval)][place] = None
    shared = defaultdict[tuple[int, ...], list[SeriesKey]](list)
    for key, places in senders.items():
        if len(places) > 1:
            shared[tuple(places)].append(key)
    return [
        f"{' and '.join(f'sources[{place}]' for place in places)} send the same series, "
        f"{' '.join(keys[0]).strip()}{f' and {len(keys) - 1:,} more' if keys[1:] else ''}; unless "
        "they are feeds of one market, give each a symbol_prefix, or they will correct each other"
        for places, keys in shared.items()
    ]


def stock_day_warnings(sources: Sequence[SourceSettings], options: Options) -> Iterator[str]:
    """Yield one for each source of US stocks whose built days would differ from its vendor's.

    Such a source is known by its vendor's days, which are those of New York.
    """
    for place, source in enumerate(map(resolve_source, sources)):
        if not source.history or source.history.day_zone != _ZONE_OF_US_STOCKS:
            continue
        if not source.trades and source.interval and interval_length(source.interval) >= DAY:
            continue
        by_name = {symbol: options.of(symbol) for symbol in symbols_of(source)}
        for who, own in by_name.items() or [("its symbols", each) for each in options.variants]:
            if builds_days(own) and (fault := _fault_of_days(own, bool(source.trades))):
                yield f"sources[{place}] sends US stocks, and days of {who} are built with {fault}"
                break


def _fault_of_days(options: Options, of_trades: bool) -> str:
    if not options.calendar:
        return (
            "no calendar, so they take in the extended hours and differ from the vendor's own; "
            "give the calendar XNYS"
        )
    if is_exchange(options.calendar) and options.closing_auction is None and not of_trades:
        return (
            "no closing_auction, so they lack the official close, which is in the 16:00 minute; "
            "set it to 1m, or to 0s to leave that out"
        )
    return ""
