"""What a reader must know before acting on a book's figures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from streamvol.analysis.report.book_subject import BookSubject, Member
from streamvol.analysis.report.document import Section, Table
from streamvol.common.text import counted
from streamvol.data.near_zero import near_zero_warning
from streamvol.data.results import SUSPECT

LIMITS = (
    "Currencies are not converted: every position is taken to be in one. Positions are linear, so "
    "an option's or a bond's convexity is not seen. Weights optimised on recent returns look too "
    "safe here."
)

_MOST_NAMED = 8


def opening(book: BookSubject) -> str:
    latest = book.latest
    text = f"After the bar of {book.when(-1)}, the book holds "
    if not book.members:
        return text + "nothing."
    gross, net = book.money(latest.gross).text, book.money(latest.net).text.replace("−", "-")
    text += f"{counted(len(book.members), 'position')}: gross {gross} and net {net}"
    if all(member.is_absolute for member in book.members):
        text += " a point"
    if latest.pnl:
        text += f". It {'made' if latest.pnl > 0 else 'lost'} {book.money(abs(latest.pnl)).text}"
        text += " in that bar" + ", past its value at risk" * bool(latest.breach)
    return text + "."


def warnings(book: BookSubject) -> Iterator[str]:
    """Give reasons to doubt the last figures, and name each member that they leave out."""
    if book.unheld_from is not None:
        yield (
            f"The positions dated {book.worded(book.unheld_from)} or later are not in these "
            "figures, since the prices end before then."
        )
    if book.latest.status == "warming":
        yield "The book is warming: it has too few bars to give a risk yet."
    missing = [member for member in book.members if member.is_missing]
    if left_out := [member for member in missing if member.is_left_out]:
        yield f"Left out of the risk: {_with_reasons(book, left_out)}."
    if overdue := [member for member in missing if not member.is_left_out]:
        yield (
            "Missing a bar that was due, and counted at the last known risk: "
            f"{_with_reasons(book, overdue)}.{_last_whole_row(book)}"
        )
    if idle := [member for member in book.members if member.is_idle]:
        yield f"Not due to trade in the next bar, and so no part of its risk: {_symbols(idle)}."
    for reason, count in book.totals.refused.most_common():
        yield f"Refused {counted(count, 'bar')}. The first: {book.totals.examples[reason][0]}."
    if book.totals.near_zero:
        yield f"{near_zero_warning(book.totals.near_zero)}."
    if suspect := [member for member in book.members if member.flags & SUSPECT]:
        yield f"The last price is suspect, so check it: {_symbols(suspect)}."
    if "split" in book.latest.flags:
        yield "A series has split since its quantity was given. Check that it is in new shares."


def missing_members(book: BookSubject) -> Section:
    """List them all, where they are too many for a warning to name."""
    missing = [member for member in book.members if member.is_missing]
    if len(missing) <= _MOST_NAMED:
        return Section([])
    rows = [
        (each.position.symbol, book.money(each.position.exposure), _reason(book, each))
        for each in missing
    ]
    caption = "One that is warming or has no bar yet is left out of the risk."
    return Section([], tables=[Table("missing", caption, ("Symbol", "Exposure", "Why"), rows)])


def _reason(book: BookSubject, member: Member) -> str:
    if member.last_time is None:
        return "no bar yet"
    return "warming" if member.is_left_out else f"last bar {book.worded(member.last_time)}"


def _with_reasons(book: BookSubject, members: Sequence[Member]) -> str:
    by_reason = defaultdict(list)
    for member in members[:_MOST_NAMED]:
        by_reason[_reason(book, member)].append(member)
    named = "; ".join(f"{_symbols(group)} ({reason})" for reason, group in by_reason.items())
    more = len(members) - _MOST_NAMED
    return named + (f"; and {more:,} more, listed below" if more > 0 else "")


def _last_whole_row(book: BookSubject) -> str:
    whole = np.flatnonzero(~book.missing.any(axis=1) & (book.risk > 0))
    if not len(whole):
        return ""
    return f" None was missing on {book.when(whole[-1])}, which --end can show."


def background(book: BookSubject) -> Iterator[str]:
    """Say what units are mixed, and what the earlier rows lacked."""
    if absolute := [member for member in book.members if member.is_absolute]:
        yield (
            f"In absolute changes: {_symbols(absolute)}. Such an exposure is the money made when "
            "the series rises by 1, and gross and net count it as that."
        )
    missing = book.missing[:-1][np.isfinite(book.risk[:-1])]
    if rows := int(missing.any(axis=1).sum()):
        counts = missing.sum(axis=0)
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        named = [f"{book.symbols[at]} ({counts[at]:,})" for at in order]
        yield (
            f"Of the earlier bars, {rows:,} lacked a member that was warming, missing or not yet "
            f"listed: {_listed(named)}."
        )


def _symbols(members: Sequence[Member]) -> str:
    return _listed([member.position.symbol for member in members])


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f", and {more:,} more" if more > 0 else "")
