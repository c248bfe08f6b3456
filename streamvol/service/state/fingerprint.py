"""All that decides the numbers and their place in a checkpoint, so that a change is noticed."""

import zlib
from collections.abc import Callable, Collection
from typing import Any

from streamvol.common.text import quoted
from streamvol.engine.advance import NUMBERS_VERSION
from streamvol.engine.bars import SeriesKey
from streamvol.engine.intervals import DAY, interval_length
from streamvol.engine.options import PER_SERIES, Options, first_match
from streamvol.engine.series.fields import layout_of
from streamvol.engine.series.trail import HELD, period_for
from streamvol.engine.state import SERIES

Fingerprint = dict[str, Any]


def fingerprint_of(options: Options, revise_bars: int) -> Fingerprint:
    # With the layout, a forgotten NUMBERS_VERSION cannot load bytes into the wrong fields.
    checksum = zlib.crc32(repr((SERIES.descr, HELD.descr)).encode())
    return {
        "settings": options.describe(),
        "engine": [NUMBERS_VERSION, checksum],
        "layout": layout_of(SERIES),
        "revise_bars": revise_bars,
        "period": period_for(revise_bars),
    }


def changed_settings(stored: Fingerprint, wanted: Fingerprint) -> dict[str, str]:
    """Each estimation setting that differs, and the change in words."""
    before = _settings(stored)
    return {
        name: f"{name} was {quoted(before[name])} and is now {quoted(value)}"
        for name, value in wanted["settings"].items()
        if before[name] != value
    }


def touched_series(
    stored: Fingerprint, wanted: Fingerprint, keys: Collection[SeriesKey]
) -> set[SeriesKey]:
    """Those whose bars give other numbers under the wanted settings."""
    changed = changed_settings(stored, wanted)
    if not changed or changed.keys() - {*PER_SERIES, "series"}:
        return set(keys) if changed else set()
    before, after = (_own_settings(_settings(each)) for each in (stored, wanted))
    return {key for key in keys if before(key) != after(key)}


def _settings(fingerprint: Fingerprint) -> dict[str, Any]:
    """A setting that the state does not know was added since, and its default changes nothing."""
    settings: dict[str, Any] = Options().describe() | fingerprint["settings"]
    return settings


def _own_settings(settings: dict[str, Any]) -> Callable[[SeriesKey], object]:
    """`resample` and `day_ends` decide which bars are built, and not what a held bar gives."""
    tables = [*settings["series"], settings]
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
        params = table["params"]
        if isinstance(params, dict):
            params = by_key.get(key) or params["per_day"] or "auto"
        is_intraday = interval_length(key.interval) < DAY
        return table["calendar"], table["tick"], params, table["regular_hours"] and is_intraday

    return own
