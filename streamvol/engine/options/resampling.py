"""The settings for building bars, and the stages that they ask for."""

import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.intervals import (
    DAY,
    HOUR,
    MINUTE,
    TRADES,
    interval_length,
    interval_name,
    normalise_interval,
)

MAX_TARGETS = 16

_LONGEST_AUCTION = 4 * HOUR
_NO_AUCTION, _AUCTION_OF_TRADES = "0s", "2s"


class BuildRoute(NamedTuple):
    """What becomes of the bars of one interval."""

    passes: bool  # They are published as they are.
    # From and to. Each starts from the input or an earlier one.
    stages: tuple[tuple[str, str], ...]


def checked_targets(given: tuple[object, ...]) -> tuple[str, ...]:
    """The intervals of `resample`, from the shortest."""
    try:
        targets = {normalise_interval(str(interval)) for interval in given}
    except InputError as error:
        raise InputError(f"resample: {error}") from None
    if len(targets) > MAX_TARGETS:
        raise InputError(f"resample: give at most {MAX_TARGETS} intervals")
    for target in targets:
        if interval_length(target) > DAY and target[-1] in "hms" and not target.endswith("mo"):
            raise InputError(f"resample: {target} is over a day, so it must be whole days")
    return tuple(sorted(targets, key=interval_length))


def checked_auction(given: object) -> str:
    """Give the one spelling of a `closing_auction`."""
    if isinstance(given, str) and re.fullmatch(r"\s*0+\s*[sm]?\s*", given):
        return _NO_AUCTION
    with suppress(InputError):
        if interval_length(text := normalise_interval(str(given))) <= _LONGEST_AUCTION:
            return text
    raise InputError(
        f"closing_auction must be a time from 0s to {interval_name(_LONGEST_AUCTION)}, "
        f"such as 30s or 6m, not {quoted(given)}"
    )


def auction_length(checked: str | None, of_trades: bool) -> int:
    """Give a `closing_auction` in microseconds. A trade at its very end is within it."""
    if not of_trades:
        return interval_length(checked or _NO_AUCTION)
    length = interval_length(checked or _AUCTION_OF_TRADES)
    return length + 1 if length else 0


@lru_cache(maxsize=1024)
def route_for(interval: str, targets: tuple[str, ...]) -> BuildRoute:
    """Days come from minutes or longer, and weeks from days, so that no stage holds many parts."""
    if not targets:
        if interval == TRADES:
            raise InputError("trades need resample (--resample): the intervals to build from them")
        return BuildRoute(passes=True, stages=())
    short = [target for target in targets if interval_length(target) < DAY]
    long, stages, part = targets[len(short) :], [], interval
    if interval == TRADES:
        lengths = [*map(interval_length, short), *([MINUTE] if long else [])]
        stages.append((TRADES, part := interval_name(math.gcd(*lengths))))
    stages += [
        (part, target) for target in short if interval_length(target) > interval_length(part)
    ]
    if long and interval_length(part) < DAY:
        if interval_length(part) < MINUTE and MINUTE % interval_length(part) == 0:
            stages.append((part, part := "1m"))
        stages.append((part, part := "1d"))
    stages += [(part, target) for target in long if interval_length(target) > interval_length(part)]
    for part, target in stages:
        if part != TRADES and not _divides(part, target):
            raise InputError(
                f"resample: {target} bars cannot be built from {part}, which does not divide them"
            )
    passes = interval_length(interval) >= interval_length(targets[0])
    return BuildRoute(passes, tuple(dict.fromkeys(stages)))


def _divides(part: str, target: str) -> bool:
    return part == "1d" or interval_length(target) % interval_length(part) == 0
