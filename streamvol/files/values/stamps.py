"""Columns of times, as the clock readings that they state."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.data.intervals import DAY, HOUR, MINUTE, SECOND
from streamvol.data.times import NANOSECONDS_IN
from streamvol.files.arrays import (
    Column,
    Floats,
    Integers,
    Mask,
    to_mask,
    to_numpy,
)
from streamvol.files.values.dates import days_from_fields
from streamvol.files.values.zones import named_zone, offsets_at, written_zone

Place = Callable[[int], str]

UNSTATED = np.iinfo(np.int64).min  # In place of an offset.

TRIAL_ROWS = 200  # A way of reading is tried on this many rows before the rest.


@dataclass(frozen=True)
class Stamps:
    wall: Integers  # What the clock read, in microseconds since it read 1970.
    valid: Mask
    form: str  # For the summary.
    zone: tzinfo | None = None  # The one zone that the column states.
    offsets: Integers | None = None  # Or each row's own.
    inferred: bool = False  # Whether other rows had a say in what a row means.


def from_typed(column: Column) -> Stamps:
    kind, valid = column.type, to_mask(pc.is_valid(column))
    if pa.types.is_date32(kind):
        days = to_numpy(column, np.int32, 0).astype(np.int64)
        return Stamps(days * DAY, valid & (np.abs(days) < 3_000_000), "")
    times, fits = scaled(to_numpy(column, np.int64, 0), getattr(kind, "unit", "ms"))
    valid = valid & fits
    if not (name := getattr(kind, "tz", None)):
        return Stamps(times, valid, "")
    # These are instants already: the zone matters only for telling local midnights.
    zone = UTC if name == "UTC" else named_zone(name) or written_zone(name) or UTC
    if zone is UTC:
        return Stamps(times, valid, "", UTC)
    offsets = offsets_at(times, zone)
    return Stamps(times + offsets, valid, "", offsets=offsets)


def from_fields(fields: list[Floats]) -> Stamps:
    """From a year and, as far as they go, a month, day, hour, minute and second."""
    valid = np.logical_and.reduce([np.abs(field) < 1e5 for field in fields])
    whole = [np.where(valid, field, 0).astype(np.int64) for field in fields]
    year, month, day, hour, minute, second = whole + [
        np.full(len(valid), default) for default in (0, 1, 1, 0, 0, 0)[len(whole) :]
    ]
    days, exists = days_from_fields(year, month, day)
    wall = days * DAY + hour * HOUR + minute * MINUTE + second * SECOND
    return Stamps(wall, valid & exists & (hour < 24) & (minute < 60) & (second < 60), "in parts")


def scaled(numbers: Integers, unit: str) -> tuple[Integers, Mask]:
    """Microseconds, and which of them did not overflow."""
    if unit in ("us", "ns"):
        return numbers // 1000 if unit == "ns" else numbers, np.ones(len(numbers), bool)
    scale = NANOSECONDS_IN[unit] // 1000
    return numbers * scale, (numbers < 2**62 // scale) & (numbers > -(2**62) // scale)
