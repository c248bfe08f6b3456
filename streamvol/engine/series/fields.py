"""Records by their fields' dotted names, so that state outlives a change of its layout."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamvol.data.bars import Records
from streamvol.engine.step.state import CARRIED

# Each innermost field, by its dotted name: its offset, its type and its size.
StateLayout = dict[str, list[Any]]


class SavedField(NamedTuple):
    kind: str  # As NumPy spells it, such as "<f8".
    data: bytes


def field_views(records: Records, path: str = "") -> Iterator[tuple[str, Records]]:
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            yield from field_views(records[name], f"{path}{name}.")
        else:
            yield path + name, records[name]


def layout_of(kind: np.dtype[Any]) -> StateLayout:
    record = np.zeros(1, kind)
    return {
        name: [field.ctypes.data - record.ctypes.data, field.dtype.str, field.nbytes]
        for name, field in field_views(record)
    }


def saved_fields(record: bytes, layout: StateLayout) -> dict[str, SavedField]:
    return {
        name: SavedField(kind, record[offset : offset + size])
        for name, (offset, kind, size) in layout.items()
    }


def set_fields(records: Records, saved: Mapping[str, SavedField]) -> None:
    """Those that have the same name, type and size here. The rest stay as they are."""
    for name, field in field_views(records):
        kind, data = saved.get(name, ("", b""))
        if (kind, len(data)) == (field.dtype.str, field.nbytes):
            field[:] = np.frombuffer(data, kind).reshape(field.shape)


def carry_over(state: Records, saved: Mapping[str, SavedField]) -> None:
    """Set what keeps its meaning from release to release."""
    set_fields(state, {n: field for n, field in saved.items() if n.partition(".")[0] in CARRIED})
