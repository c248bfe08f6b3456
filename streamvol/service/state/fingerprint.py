"""All that decides the numbers and their place in a checkpoint, so that a change is noticed."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamvol.common.text import quoted
from streamvol.engine.advance import NUMBERS_VERSION
from streamvol.engine.options import Options
from streamvol.engine.series.trail import HELD, period_for
from streamvol.engine.state import SERIES

Fingerprint = dict[str, Any]

# Each field of a series' state, by its dotted name: its offset, its type and its size.
StateLayout = dict[str, list[Any]]


def fingerprint_of(options: Options, revise_bars: int) -> Fingerprint:
    # With the layout, a forgotten NUMBERS_VERSION cannot load bytes into the wrong fields.
    checksum = zlib.crc32(repr((SERIES.descr, HELD.descr)).encode())
    return {
        "settings": options.describe(),
        "engine": [NUMBERS_VERSION, checksum],
        "layout": dict(_fields(SERIES)),
        "revise_bars": revise_bars,
        "period": period_for(revise_bars),
    }


def changed_settings(stored: Fingerprint, wanted: Fingerprint) -> str:
    """In words, or nothing if the two ask for the same numbers."""
    # A setting that the state does not know was added since, and its default changes nothing.
    before = Options().describe() | stored["settings"]
    changes = [
        f"{name} was {quoted(before[name])} and is now {quoted(value)}"
        for name, value in wanted["settings"].items()
        if before[name] != value
    ]
    return "the settings have changed: " + ", ".join(changes) if changes else ""


def _fields(kind: np.dtype[Any], path: str = "", start: int = 0) -> Iterator[tuple[str, list[Any]]]:
    for name, (field, offset, *_) in (kind.fields or {}).items():
        if field.names:
            yield from _fields(field, f"{path}{name}.", start + offset)
        else:
            yield path + name, [start + offset, field.base.str, field.itemsize]
