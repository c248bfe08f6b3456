"""All that decides the numbers, kept with the state so that a change is noticed."""

import zlib
from typing import Any

from streamvol.common.text import quoted
from streamvol.engine.advance import NUMBERS_VERSION
from streamvol.engine.options import Options
from streamvol.engine.state import SeriesTable

# Layouts that differ from a released one only in the names of their fields.
_RENAMED = {1891011125: 815894588}


def fingerprint_of(options: Options) -> dict[str, Any]:
    # The layout is there so that a forgotten NUMBERS_VERSION cannot load bytes into wrong fields.
    table = SeriesTable(Options())
    layout = zlib.crc32(repr((table.now.dtype.descr, table.latest.dtype.descr)).encode())
    layout = _RENAMED.get(layout, layout)
    return {"settings": options.describe(), "engine": [NUMBERS_VERSION, layout]}


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """In words, or nothing if the two give the same numbers."""
    if stored["engine"] != wanted["engine"]:
        return "the state was made by a version that computes other numbers"
    # A setting that the state does not know was added since, and its default changes nothing.
    before = Options().describe() | stored["settings"]
    changes = [
        f"{name} was {quoted(before[name])} and is now {quoted(value)}"
        for name, value in wanted["settings"].items()
        if before[name] != value
    ]
    return "the settings have changed: " + ", ".join(changes) if changes else ""
