"""Which partitions a daemon is given."""

import re
from collections.abc import Iterable
from itertools import groupby

from streamvol.common.errors import InputError
from streamvol.common.text import quoted

MAX_PARTITIONS = 1024

_SHARE = re.compile(r"([0-9]{1,4})/([0-9]{1,4})")
_RANGE = re.compile(r"([0-9]{1,4})(?:-([0-9]{1,4}))?")


def choose_partitions(choice: str, count: int = MAX_PARTITIONS) -> list[int]:
    """The partitions, out of `count`, that `all`, a list like `0,4-7` or a share like `1/4` names.

    Share 1/4 is every fourth partition from number 1, so that a pod's ordinal can choose.
    """
    text = choice.replace(" ", "")
    if share := _SHARE.fullmatch("0/1" if text == "all" else text):
        first, step = map(int, share.groups())
        if first >= step:
            raise InputError(f"partitions {text}: shares count from 0, so the first is 0/{step}")
        chosen = set(range(first, count, step)) or {first}
    else:
        chosen = {number for part in text.split(",") for number in _range(part, choice)}
    if max(chosen) >= count:
        raise InputError(f"there is no partition {max(chosen)}: they run from 0 to {count - 1}")
    return sorted(chosen)


def listed(numbers: Iterable[int]) -> str:
    """Numbers as `choose_partitions` reads them."""
    runs = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def _range(part: str, choice: str) -> range:
    found = _RANGE.fullmatch(part)
    numbers = range(int(found[1]), int(found[2] or found[1]) + 1) if found else None
    if numbers:
        return numbers
    raise InputError(
        f"partitions {quoted(choice)} is not 'all', a list like '0,4-7' or a share like '1/4'"
    )
