"""The symbol and the date in a file's name."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePosixPath
from urllib.parse import unquote

from streamvol.common.text import printable
from streamvol.data.bars import EPOCH, MAX_SYMBOL_LENGTH, MICROSECOND
from streamvol.files.locations import SUFFIXES

DEFAULT_SYMBOL = "series"

_YEAR = r"(?:18|19|20)\d\d"
_DATE = (
    rf"{_YEAR}(?:[-_.]?(?:0[1-9]|1[0-2])(?:[-_.]?[0-3]\d(?:[T_-]?\d{{4,6}}Z?)?)?|[-_]?[QH][1-4])?"
    rf"|\d\d?[-_.]\d\d?[-_.]{_YEAR}"
)
_INTERVAL = (
    r"\d{1,4}[ _]?(?:s|m|min|mins|minute|h|hour|d|day|w|wk|mo)|(?-i:[MHDW]\d\d?|d)|daily|hourly"
)
_PIECE = r"(?:part|chunk)[-_ ]?\d+|\(\d+\)|copy|historical_data_coinmarketcap"
_DETAIL = re.compile(rf"[-_ ]+(?:(?:to[-_ ])?(?:{_DATE})|{_INTERVAL}|{_PIECE})(?=$|[-_ ])", re.I)
_NO_NAME = re.compile(
    rf"{_YEAR}[-_.]?\d\d[-_.]?\d\d|{_YEAR}[-_.]\d\d|{_INTERVAL}|(?:part|chunk|data)[-_. ]?\d.*",
    re.I,
)
_DAY = re.compile(rf"(?<![0-9])({_YEAR})([-_.]?)([01][0-9])\2([0-3][0-9])(?![0-9])")
_PARTITION = re.compile(r"(?:symbol|ticker)=(.+)", re.IGNORECASE)


def symbol_in_path(path: str) -> str | None:
    """The symbol that a partitioned data set states in a folder's name: symbol=AAPL."""
    found = [match for part in path.split("/")[:-1] if (match := _PARTITION.fullmatch(part))]
    return unquote(found[-1][1]) if found else None


def day_in_name(path: str) -> int | None:
    """The midnight of the date in a file's name, if it has exactly one, with the year first."""
    days = set()
    for year, _, month, day in _DAY.findall(PurePosixPath(path).name):
        with suppress(ValueError):
            days.add(datetime(int(year), int(month), int(day), tzinfo=UTC))
    return (days.pop() - EPOCH) // MICROSECOND if len(days) == 1 else None


def without_leading_day(name: str) -> str:
    found = _DAY.match(name)
    return (found and name[found.end() :].lstrip("-_. ")) or name


def whole_name(path: str) -> str:
    """The file's name without its suffixes."""
    name = PurePosixPath(path).name
    while (suffix := PurePosixPath(name).suffix) and suffix[1:].lower() in SUFFIXES:
        name = name.removesuffix(suffix)
    return _as_symbol(name)


def short_name(path: str, years: tuple[int, int]) -> str:
    """The name without the dates and intervals by which the files of one series differ.

    If nothing else is left, it is the folder's name. `years` are those of the file's rows.
    """
    name = whole_name(path)
    is_its_year = name == str(years[0]) and years[1] - years[0] <= 1
    if is_its_year or _NO_NAME.fullmatch(_DETAIL.sub("", name)):
        folders = [part for part in PurePosixPath(path).parts[1:-1] if "=" not in part]
        named = [part for part in folders if not re.fullmatch(rf"\d\d|{_YEAR}|{_INTERVAL}", part)]
        return _as_symbol(named[-1]) if named else name
    return _as_symbol(_DETAIL.sub("", name))


def _as_symbol(name: str) -> str:
    return printable(name).strip()[:MAX_SYMBOL_LENGTH].strip() or DEFAULT_SYMBOL
