"""Clock readings to UTC, across changes of the clock."""

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import MICROSECOND, format_time
from streamvol.data.intervals import DAY, SECOND
from streamvol.files.arrays import Integers, Mask

# Abbreviations that mean one thing to a trader. CST and IST do not.
_HOURS_AHEAD = {
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "BST": 1,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
}
_REGIONS = {
    **dict.fromkeys(("ET", "EST/EDT"), "America/New_York"),
    **dict.fromkeys(("CT", "CST/CDT"), "America/Chicago"),
    **dict.fromkeys(("PT", "PST/PDT"), "America/Los_Angeles"),
    **dict.fromkeys(("CET/CEST", "MEZ/MESZ"), "CET"),
    "EET/EEST": "EET",
    "WET/WEST": "WET",
    "GMT/BST": "Europe/London",
}
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?\s*(?:([-+])(\d\d?)(?::?(\d\d))?(?::(\d\d))?)?", re.ASCII)


def written_zone(text: str) -> tzinfo | None:
    """The zone in a suffix such as Z, +01:00, GMT-0500, EST or US/Eastern."""
    text = re.sub(r"(?<=\d)\s*[(\[A-Z].*", "", text.strip()) if "/" not in text[:12] else text
    name = text.strip(" ()[]")
    if name and (found := _OFFSET.fullmatch(name.upper())):
        hours, minutes, seconds = (int(field or 0) for field in found.groups()[1:])
        size = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return timezone(-size if found[1] == "-" else size) if size < timedelta(hours=24) else None
    if name in _HOURS_AHEAD:
        return timezone(timedelta(hours=_HOURS_AHEAD[name]))
    return named_zone(_REGIONS.get(name, name)) if "/" in name or name in _REGIONS else None


def named_zone(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name)
    except KeyError, ValueError, OSError:
        return None


def zone_in_title(title: str) -> tzinfo | None:
    """The zone in a column's name, such as "Gmt time", "Time (UTC+2)" or "Time (ET)"."""
    title = unicodedata.normalize("NFKC", title)
    if found := re.search(
        r"(?<![a-z])(utc|gmt)(?!/bst)(\s*[-+][\d:]+)?(?![a-z])", title, re.IGNORECASE
    ):
        return written_zone(found[0])
    if found := re.search(r"\(([\w/]{2,40})\)", title):
        # In a title, CET and EET stand for the region, summer included.
        name = found[1].upper() if found[1].upper() in (*_REGIONS, *_HOURS_AHEAD) else found[1]
        return named_zone(name) if name in ("CET", "EET") else written_zone(name)
    return None


def is_utc(zone: tzinfo) -> bool:
    return zone.utcoffset(None) == timedelta(0)


def offsets_at(times: Integers, zone: tzinfo) -> Integers:
    """How far the zone's clocks are ahead of UTC at these instants."""
    changes, offsets = _changes(times, zone)
    return offsets[np.searchsorted(changes, times, "right")]


def to_utc(
    wall: Integers, zone: tzinfo, series: Integers, priced: Mask, place: Callable[[int], str]
) -> tuple[Integers, int]:
    """The instants of clock readings, and how many fell in an hour that the clocks repeated."""
    changes, offsets = _changes(wall, zone)
    sides = np.stack([offsets[:-1], offsets[1:]])
    before = offsets[np.searchsorted(changes + sides.max(axis=0), wall, "right")]
    change = np.searchsorted(changes + sides.min(axis=0), wall, "right")
    after = offsets[change]
    if (skipped := np.flatnonzero((before < after) & priced)).size:
        raise InputError(
            f"{place(skipped[0])}: clocks in {zone} skipped "
            f"{format_time(int(wall[skipped[0]])).removesuffix('Z')}, so the times are in another "
            "zone; check --timezone (a fixed UTC-5 is Etc/GMT+5)"
        )
    times = wall - before
    twice = np.flatnonzero(before > after)
    if twice.size:
        twice = twice[::-1] if _is_newest_first(wall, series) else twice
        hours = series[twice] * len(offsets) + change[twice]
        order = np.argsort(hours, kind="stable")
        for rows in np.split(twice[order], np.flatnonzero(np.diff(hours[order])) + 1):
            second = rows[_second_pass(wall[rows])]
            times[second] = wall[second] - after[second]
    return times, len(twice)


def _is_newest_first(wall: Integers, series: Integers) -> bool:
    steps = np.diff(wall[np.argsort(series, kind="stable")])
    return bool((steps < 0).sum() > (steps > 0).sum())


def _second_pass(wall: Integers) -> Integers:
    """Which rows of a repeated hour come from after the change."""
    if (back := np.flatnonzero(np.diff(wall) < 0)).size:
        return np.arange(back[0] + 1, len(wall))
    # Hourly bars, or rows that were sorted by the clock: the second of each pair.
    return np.flatnonzero(np.diff(wall) == 0) + 1


def _changes(times: Integers, zone: tzinfo) -> tuple[Integers, Integers]:
    """When the offset changes near these times, and the offsets before, between and after."""

    def offset(second: int) -> int:
        second = min(max(second, -30_000_000_000), 250_000_000_000)
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=second)
        return (moment.astimezone(zone).utcoffset() or timedelta()) // MICROSECOND

    days = times // DAY
    days = np.unique(np.append(days[1:][days[1:] != days[:-1]], days[:1]))
    probes = (np.unique(days[:, None] + np.arange(-1, 3)) * (DAY // SECOND)).tolist() or [0]
    changes, offsets = [], [offset(probes[0])]
    for low, high in pairwise(probes):
        if (new := offset(high)) == offsets[-1]:
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if offset(middle) == new else (middle, high)
        changes.append(high * SECOND)
        offsets.append(new)
    return np.array(changes, np.int64), np.array(offsets, np.int64)
