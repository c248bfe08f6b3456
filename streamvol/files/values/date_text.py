"""One written date or time of day. Columns repeat these, so each spelling is read only once."""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from streamvol.data.intervals import HOUR, MINUTE, SECOND
from streamvol.files.values.eras import in_common_era

Day = tuple[int, int, int]  # Year, month, day. A year under 100 has no century yet.

SURE = ""  # Stands for the order of a date that can be read only one way.
MONTH_ONLY = "my"  # Jun 25, which is a month only if the column steps by months.

# These are for Arrow's regular expressions as well as Python's.
DATE_AND_CLOCK = r"^(?P<date>.*?)(?:(?:^|[Tt\s,_-]+)(?P<clock>\d{1,2}:\d\d.*))?$"
# A range of times stands for its start, in the start's own zone or else the end's.
RANGES = (
    (r"^(.*\d:\d\d(?: ?[AaPp][Mm])?) (?:-|–|to) [^:]*\d(?::\d\d)+(?: ?[AaPp][Mm])?(.*)$", r"\1\2"),
    (r"^(.*\d:\d\d.*?) (?:-|–|to) [^:]*\d:\d\d[^,;|]*$", r"\1"),
)
RESPELLINGS = (
    *RANGES,
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[T _;-]+(\d\d)(\d\d)(\d\d)(\d\d\d)$", r"\1 \2:\3:\4.\5"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[T _;-]+(\d\d)(\d\d)(\d\d)(\D.*|)$", r"\1 \2:\3:\4\5"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[T _;-]+(\d\d)(\d\d)(Z?)$", r"\1 \2:\3\4"),
    (r"^(\d{4}-\d\d-\d\d|[\d/]{6,10})[T ](\d\d?)[ -]?([AP]M|)$", r"\1 \2:00 \3"),
    (r"^(\d\d?\.\d\d?\.\d{4}|\d{4}-\d\d-\d\d) (\d\d?)\.(\d\d)\.(\d\d)$", r"\1 \2:\3:\4"),
    (r"^(\d\d?[-/]?[A-Za-z]{3}[-/]?\d{2,4}):(\d\d?:.*)$", r"\1 \2"),
    (r"^(\d{4}-\d\d-\d\d)(Z|\+\d\d:\d\d)$", r"\1 00:00\2"),
    (r"^(\d{4})\.(\d\d)\.(\d\d)D(\d\d:.*)$", r"\1-\2-\3 \4"),
    (r"^(.* \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$", r"\1 \3 \2"),
)

# How each month's name starts, in English, German, French, Spanish, Italian, Portuguese, Dutch,
# Polish, Turkish and Russian, without accents.
_MONTH_STARTS = (
    "jan ene gen sty oca янв",
    "feb fev lut sub фев",
    "mar mrz mrt maa maer мар",
    "apr avr abr kwi nis апр",
    "may mai mag mei maj маи мая",
    "jun juin giu cze haz июн",
    "jul juil lug lip tem июл",
    "aug aou ago sie agu авг",
    "sep set wrz eyl сен",
    "oct okt ott out paz eki окт",
    "nov lis kas ноя",
    "dec dez dic gru ara дек",
)
_MONTHS = {start: n for n, starts in enumerate(_MONTH_STARTS, 1) for start in starts.split()}
_FILLER = re.compile(
    r"st|nd|rd|th|er|of|de|del|at|г|[年月日년월일]|(mon|tue|wed|thu|fri|sat|sun)\w*"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/. _]+(\d\d?)[-/. _]+(\d{1,4})\.?", re.ASCII)
_PERIOD = re.compile(r"(\d{4})(?:[-/m](\d\d?)|[- ]?q([1-4]))|(\d\d?)[-/](\d{4})|q([1-4]) (\d{4})")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d{1,9}))?)?\s*(?:([ap])\.?m\b\.?)?\s*(.*)",
    re.IGNORECASE | re.ASCII,
)
_BARE_NUMBER = re.compile(r"-?\d*[.,]?\d*")
_LONGEST = 80


class Clock(NamedTuple):
    time: int  # Microseconds since midnight.
    zone: str  # As written; "" if there is none.


def split_stamp(text: str) -> tuple[str, str]:
    """The date and the time of day. Either may be ""."""
    text = text.strip()[:_LONGEST]
    for pattern, replacement in RESPELLINGS if len(text) > 10 else ():
        text = re.sub(pattern, replacement, text)
    found = re.match(DATE_AND_CLOCK, text)
    return (found["date"], found["clock"] or "") if found else (text, "")


@lru_cache(maxsize=4096)
def _is_date(text: str) -> bool:
    day, clock = split_stamp(text)
    found = read_clock(clock) if clock else Clock(0, "")
    # More cells after the time show that the line was split at the wrong separator.
    return bool(date_readings(day) and found and not re.search(r"[,;|]\S", found.zone))


def looks_like_date(cell: str) -> bool:
    """Whether this is a date in words or with separators, with or without a time of day."""
    return (
        5 <= len(cell) <= _LONGEST and not _BARE_NUMBER.fullmatch(cell.strip()) and _is_date(cell)
    )


def date_readings(text: str) -> dict[str, Day]:
    """Each day that the text could mean, by the order of fields that gives it."""
    text = text.strip(" \t'\"=,*＊")
    if len(text) > _LONGEST:
        return {}
    text = in_common_era(text)[0]
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = unicodedata.normalize("NFC", "".join(c for c in letters if c.isalnum() or c < "~"))
    if found := _NUMERIC_DATE.fullmatch(text):
        readings = _from_fields(*found.groups())
    elif text.isascii() and text.isdigit():
        readings = _from_digits(text)
    else:
        readings = _from_words(text.casefold())
    return {order: day for order, day in readings.items() if _exists(day)}


def read_clock(text: str) -> Clock | None:
    if not (found := _CLOCK.fullmatch(unicodedata.normalize("NFKC", text).strip())):
        return None
    hour, minute, second = int(found[1]), int(found[2]), int(found[3] or 0)
    if found[5]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found[5].lower() == "p" else 0)
    time = hour * HOUR + minute * MINUTE + second * SECOND + int((found[4] or "").ljust(6, "0")[:6])
    return Clock(time, found[6]) if minute < 60 and second < 60 and time <= 24 * HOUR else None


def _from_fields(first: str, second: str, third: str) -> dict[str, Day]:
    a, b, c = int(first), int(second), int(third)
    if len(first) == 4 and len(third) <= 2:
        return {SURE: (a, b, c)} if a >= 1000 else {}
    if len(first) > 2 or len(second) > 2 or (len(third) > 2 and c < 1000):
        return {}
    readings = {"dmy": (c, b, a), "mdy": (c, a, b)} if len(third) > 1 else {}
    return readings | ({"ymd": (a, b, c)} if len(first) == 2 and len(third) <= 2 else {})


def _from_digits(text: str) -> dict[str, Day]:
    if len(text) == 6:
        return _from_fields(text[:2], text[2:4], text[4:])
    if len(text) != 8:
        return {}
    if text[:2] in ("17", "18", "19", "20", "21") and text[4:6] <= "12":
        return _from_fields(text[:4], text[4:6], text[6:])
    return _from_fields(text[:2], text[2:4], text[4:]) if "1700" < text[4:] < "2200" else {}


def _from_words(text: str) -> dict[str, Day]:
    if found := _PERIOD.fullmatch(text):
        year, quarter = int(found[1] or found[5] or found[7]), found[3] or found[6]
        month = 3 * int(quarter) - 2 if quarter else int(found[2] or found[4])
        return {SURE: (year, month, 1)} if year >= 1700 else {}
    numbers = re.findall("[0-9]+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(word)]
    if not words:
        if len(numbers) == 2 and len(numbers[0]) == 4 and not text.isascii():
            numbers.append("1")  # 2024年1月
        is_date = len(numbers) == 3 and re.search(r"[^\W\d]", text)
        return _from_fields(*numbers) if is_date else {}
    # A word before the month's name is a weekday.
    month = _MONTHS.get(words[-1][:4], 0) or _MONTHS.get(words[-1][:3], 0)
    if not month or len(words) > 2:
        return {}
    sizes, values = [max(len(number), 2) for number in numbers], [*map(int, numbers)]
    if sizes in ([2, 4], [4, 2], [4]) and max(values) >= 1000:
        return {SURE: (max(values), month, min(values) if len(values) == 2 else 1)}
    if sizes == [2, 2]:
        return {SURE: (values[1], month, values[0]), "ymd": (values[0], month, values[1])}
    return {MONTH_ONLY: (values[0], month, 1)} if sizes == [2] else {}


def _exists(day: Day) -> bool:
    year, month, number = day
    try:
        date(year + 2000 if year < 100 else year, month, number)
    except ValueError, OverflowError:
        return False
    return True
