"""Columns of times that are written out."""

import re
from dataclasses import replace
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import MICROSECOND
from streamvol.data.intervals import DAY
from streamvol.files.arrays import (
    Column,
    Integers,
    distinct_texts,
    to_mask,
    to_numpy,
)
from streamvol.files.options import ReadOptions
from streamvol.files.values.date_text import (
    DATE_AND_CLOCK,
    RANGES,
    RESPELLINGS,
    Clock,
    read_clock,
)
from streamvol.files.values.dates import read_dates
from streamvol.files.values.stamps import (
    TRIAL_ROWS,
    UNSTATED,
    Place,
    Stamps,
)
from streamvol.files.values.zones import written_zone


def from_iso(column: Column) -> Stamps | None:
    """The fast way, for a column that is ISO 8601 throughout."""
    trial = column.slice(0, TRIAL_ROWS)
    at_local_midnight = to_mask(pc.match_substring_regex(trial, r"[T ]00:00(:00(\.0+)?)?[-+]"))
    for zone in (None,) if at_local_midnight.mean() > 0.5 else (None, UTC):
        kind = pa.timestamp("us", "UTC" if zone else None)
        try:
            trial.cast(kind)
            times = column.cast(kind)
        except pa.ArrowInvalid:
            continue
        return Stamps(to_numpy(times, np.int64, 0), to_mask(pc.is_valid(times)), "year first", zone)
    return None


def from_text(column: Column, options: ReadOptions, place: Place, timed: bool) -> Stamps:
    column = pc.utf8_trim(column, " \t\xa0\ufeff'\"=")
    trial = column.slice(0, TRIAL_ROWS)
    for pattern, replacement in RESPELLINGS:
        if to_mask(pc.match_substring_regex(trial, pattern)).any():
            column = pc.replace_substring_regex(column, pattern, replacement)
    clocks, codes = [""], np.zeros(len(column), np.int64)
    if to_mask(pc.match_substring(column, ":")).any():
        parts = pc.extract_regex(column, DATE_AND_CLOCK)
        column = pc.struct_field(parts, "date")
        clocks, codes = distinct_texts(pc.struct_field(parts, "clock"))
    dates = read_dates(column, options.date_order, place, timed or len(clocks) > 3)
    stamps = Stamps(dates.days * DAY, dates.valid, dates.form, inferred=dates.inferred)
    return _with_clocks(stamps, clocks, codes, options)


def add_clock(stamps: Stamps, column: Column, options: ReadOptions) -> Stamps:
    """Add a column of times of day to a column of dates."""
    texts, codes = distinct_texts(column)
    return _with_clocks(stamps, clock_texts(texts), codes, options)


def clock_texts(texts: list[str]) -> list[str]:
    """Times of day with colons, from 93000, 0930, 9, or a spreadsheet's fraction of a day."""
    texts = [text.strip().removesuffix(".0") for text in texts]
    # 09:00-10:00 is a time with its offset, unless there are more offsets than a zone has.
    if len({text[5:] for text in texts if re.fullmatch(r"\d\d:\d\d-\d\d:\d\d", text)}) > 2:
        texts = [text.replace("-", " - ") for text in texts]
    for pattern, start in RANGES:
        texts = [
            re.sub(pattern, start, text) if " " in text and len(text) < 60 else text
            for text in texts
        ]
    digits = max((len(text) for text in texts if re.fullmatch("[0-9]{1,9}", text)), default=0)
    width = 9 if digits > 6 else digits + digits % 2
    fractions = any(re.fullmatch(r"0[.,][0-9]{3,}", text) for text in texts)

    def respelled(text: str) -> str:
        if fractions and re.fullmatch(r"0([.,][0-9]+)?", text):
            seconds = round(float(text.replace(",", ".")) * 86_400)
            return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        if re.fullmatch("[0-9]{1,9}", text):
            text = text.zfill(width).ljust(9, "0")
            return f"{text[:2]}:{text[2:4]}:{text[4:6]}.{text[6:]}"
        return re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)

    return [respelled(text) for text in texts]


def _with_clocks(stamps: Stamps, texts: list[str], codes: Integers, options: ReadOptions) -> Stamps:
    clocks = [read_clock(text) if text else Clock(0, "") for text in texts]
    readable = np.array([clock is not None for clock in clocks], bool)[codes]
    wall = stamps.wall + np.array([clock.time if clock else 0 for clock in clocks], np.int64)[codes]
    stamps = replace(stamps, wall=wall, valid=stamps.valid & readable)
    used = np.unique(codes[stamps.valid]).tolist()
    names = {clock.zone for code in used if (clock := clocks[code]) and clock.zone}
    if not names:
        return stamps
    zones = {name: written_zone(name) for name in sorted(names)}
    if (unknown := [name for name, zone in zones.items() if not zone]) and not options.timezone:
        raise InputError(
            f"the zone {quoted(unknown[0])} is unknown or has several meanings; "
            "name it with --timezone ZONE"
        )
    ahead = {name: zone.utcoffset(None) for name, zone in zones.items() if zone}
    if regions := [name for name, offset in ahead.items() if offset is None]:
        if len(zones) > 1:
            raise InputError(f"times are in several zones, one of them {quoted(regions[0])}")
        return replace(stamps, zone=zones[regions[0]])
    sizes = {name: offset // MICROSECOND for name, offset in ahead.items() if offset is not None}
    offsets = [sizes.get(clock.zone, UNSTATED) if clock else UNSTATED for clock in clocks]
    return replace(stamps, zone=None, offsets=np.array(offsets, np.int64)[codes])
