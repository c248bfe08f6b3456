"""Years that are counted from another era, as in Taiwan, Japan and Thailand."""

import re
from collections import Counter
from typing import NamedTuple


class _Era(NamedTuple):
    name: str  # For the summary.
    pattern: re.Pattern[str]  # Its first group is the year, and all of it is replaced.
    before: int  # The common year before the era's first.


_REPUBLIC = "years of the Republic of China"
_REIGNS = {"R|令和": 2018, "H|平成": 1988, "S|昭和": 1925}
_ERAS = (
    _Era(
        _REPUBLIC, re.compile(r"^(?:民[國国] ?|(?=\d{3}))(0?[7-9]\d|1[0-4]\d)(?=[-/.年]\d)"), 1911
    ),
    *(
        _Era("years of Japan's eras", re.compile(rf"^(?:{reign}) ?(\d\d?)(?=[/.年]\d)"), before)
        for reign, before in _REIGNS.items()
    ),
    _Era("Buddhist years", re.compile(r"(?<=\d[-/.])(25\d\d)$"), -543),
)
_BEFORE_100 = re.compile(r"^(?=[7-9]\d[-/.年]\d\d?\D\d\d?\D*$)")


def in_common_era(text: str) -> tuple[str, str]:
    """Rewrite a date's year, and name the era that it was in, if it was in another."""
    for era in _ERAS:
        if found := era.pattern.search(text):
            year = int(found[1]) + era.before
            return f"{text[: found.start()]}{year}{text[found.end() :]}", era.name
    return text, ""


def in_one_era(texts: list[str]) -> tuple[list[str], str]:
    """Name the era of a column of dates, and blank those of another, which are slips."""
    texts = [text.strip() for text in texts]
    eras = [in_common_era(text)[1] for text in texts]
    if not any(eras):
        return texts, ""
    if _REPUBLIC in eras:  # Beside its year 100, Taiwan's 99 is not 1999.
        texts = [_BEFORE_100.sub("0", text) for text in texts]
        eras = [in_common_era(text)[1] for text in texts]
    dated = (era for era, text in zip(eras, texts, strict=True) if era or text[:1].isdigit())
    usual = Counter(dated).most_common(1)[0][0]
    return [text * (era == usual) for text, era in zip(texts, eras, strict=True)], usual
