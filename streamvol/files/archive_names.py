"""An archive file's name has the positions that it covers, and each begins where the last ended."""

import re
from collections.abc import Iterable
from itertools import pairwise

FILE_NAME = re.compile(r"(\d{14})-(\d{14})\.arrow")


def file_name(start: int, stop: int) -> str:
    return f"{start:014d}-{stop:014d}.arrow"


def missing_files(names: Iterable[str]) -> list[str]:
    """Name a file for each hole between these. Names of other kinds are passed over."""
    spans = sorted((int(m[1]), int(m[2])) for m in map(FILE_NAME.fullmatch, names) if m)
    return [file_name(stop, start) for (_, stop), (start, _) in pairwise(spans) if stop < start]
