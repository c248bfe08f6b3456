"""Columns that have the name of an earlier one, as a list of tickers with a repeat gives."""

from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.vocabulary import meaning, names_close


def repeated_columns(raw_table: RawTable) -> dict[int, int]:
    """Give the first column of its name for each later one that can be left unread.

    Closes that differ are not among them, nor a name that all the columns share: the user picks.
    """
    firsts: dict[tuple[str, str], int] = {}
    repeats = {}
    groups = raw_table.groups or [""] * len(raw_table.names)
    for index, key in enumerate(zip(groups, raw_table.names, strict=True)):
        if key[1] and (first := firsts.setdefault(key, index)) != index:
            repeats[index] = first
    has_others = sum(meaning(name).role != "time" for _, name in firsts) > 1
    return {
        index: first
        for index, first in repeats.items()
        if raw_table.are_same(index, first)
        or (has_others and not names_close(raw_table.names[index]))
    }
