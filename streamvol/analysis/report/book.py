"""The report on a book, which `book` prints and `report --positions` draws."""

from functools import partial

from streamvol.analysis.book import BookHistory
from streamvol.analysis.report import book_notes, book_sections, verdict
from streamvol.analysis.report.book_subject import BookSubject
from streamvol.analysis.report.document import Report
from streamvol.data.periods import ALL_TIME, Period

_SECTIONS = {
    "Risk now": book_sections.risk_now,
    "Who contributes": book_sections.contributors,
    "Missing members": book_notes.missing_members,
    verdict.TITLE: book_sections.track_record,
    "The whole history": book_sections.history,
}


def book_report(history: BookHistory, name: str, period: Period = ALL_TIME) -> Report:
    """Show the book as of the period's last row, and test it over the period."""
    book = BookSubject(history, period)
    report = Report(
        f"{name}: risk of a book, on {book.latest.interval} bars",
        [*book_notes.background(book), book_notes.LIMITS],
        history.panel.options.describe(),
        lead=book_notes.opening(book),
        warnings=list(book_notes.warnings(book)),
        follows_paper=False,
    )
    for title, build in _SECTIONS.items():
        report.add(title, partial(build, book))
    verdict.say_if_missing(report)
    return report
