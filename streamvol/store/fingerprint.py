"""All that decides the numbers and their place in a checkpoint, so that a change is noticed."""

import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.common.text import quoted
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import DAY, interval_length
from streamvol.engine.checkpoint import HELD, period_for
from streamvol.engine.options.declared import PER_SERIES, Affects, affecting
from streamvol.engine.options.options import Options, first_match
from streamvol.engine.series_state import ENGINE_ID, SERIES_PLACES
from streamvol.engine.sessions.calendar import calendar_named, is_exchange
from streamvol.store.notes import Fingerprint


def fingerprint_of(options: Options, revise_bars: int) -> Fingerprint:
    calendars = {each.calendar for each in options.variants if is_exchange(each.calendar)}
    return {
        "settings": options.describe(),
        "engine": ENGINE_ID,
        "calendars": {name: _packed_edges(name) for name in calendars if name},
        "layout": SERIES_PLACES,
        "revise_bars": revise_bars,
        "period": period_for(revise_bars),
        "bar_size": HELD.itemsize,
    }


def changed_settings(stored: Fingerprint, wanted: Fingerprint) -> dict[str, str]:
    """Give each estimation setting that differs, and the change in words."""
    before = _settings(stored)
    return {
        name: f"{name} was {quoted(before[name])} and is now {quoted(value)}"
        for name, value in wanted["settings"].items()
        if before[name] != value
    }


def touched_series(
    stored: Fingerprint, wanted: Fingerprint, keys: Collection[SeriesKey]
) -> set[SeriesKey]:
    """Find the series whose bars give other numbers under the wanted settings."""
    if not changed_settings(stored, wanted):
        return set()
    before, after = (_own_settings(_settings(each)) for each in (stored, wanted))
    return {key for key in keys if before(key) != after(key)}


def changed_sessions(stored: Fingerprint, wanted: Fingerprint) -> dict[str, NDArray[np.int64]]:
    """Give, for each calendar that differs, the opens and closes that only one version has."""
    return {
        name: np.setxor1d(_edges(before), _edges(after))
        for name, after in wanted["calendars"].items()
        if (before := stored.get("calendars", {}).get(name, after)) != after
    }


def touched_by_sessions(
    changed: Mapping[str, NDArray[np.int64]],
    options: Options,
    spans: Mapping[SeriesKey, tuple[int, int]],
) -> dict[SeriesKey, str]:
    """Find the series in whose past a session has changed, each with its calendar's name.

    `spans` has the times of each series' first and latest bars.
    """
    touched = {}
    for key, (first, last) in spans.items():
        if (name := options.of(key.symbol).calendar or "") in changed:
            start, stop = changed[name].searchsorted([first, last + interval_length(key.interval)])
            if start < stop:
                touched[key] = name
    return touched


def _packed_edges(name: str) -> bytes:
    edges = calendar_named(name).closures.view(np.int64)
    return zlib.compress(np.diff(edges, prepend=0).astype("<i8").tobytes())


def _edges(packed: bytes) -> NDArray[np.int64]:
    return np.cumsum(np.frombuffer(zlib.decompress(packed), "<i8"))


def _settings(fingerprint: Fingerprint) -> dict[str, Any]:
    """Fill in the settings that were added since it was stored, whose defaults change nothing."""
    settings: dict[str, Any] = Options().describe() | fingerprint["settings"]
    shared = {name: settings[name] for name in PER_SERIES}
    return settings | {"series": [shared | table for table in settings["series"]]}


def _own_settings(settings: dict[str, Any]) -> Callable[[SeriesKey], object]:
    """Make a function that gives the values which decide the numbers of a series' held bars."""
    tables = [*(settings | table for table in settings["series"]), settings]
    of_days = affecting(Affects.NUMBERS)
    of_intraday = affecting(Affects.NUMBERS | Affects.INTRADAY_NUMBERS)
    listed = [
        {(each["symbol"], each["interval"]): each for each in table["params"]["series"]}
        if isinstance(table["params"], dict)
        else {}
        for table in tables
    ]

    def own(key: SeriesKey) -> object:
        place = first_match((table["match"] for table in settings["series"]), key.symbol)
        index = -1 if place is None else place
        table, by_key = tables[index], listed[index]
        names = of_intraday if interval_length(key.interval) < DAY else of_days
        values = {name: table[name] for name in names}
        if not table["regular_hours"]:  # Only then does it decide which held bars count.
            values.pop("closing_auction", None)
        if isinstance(table["params"], dict):
            values["params"] = by_key.get(key) or table["params"]["per_day"] or "auto"
        return values

    return own
