"""A report's figures and tables as lines for a terminal, without its plots and explanations."""

import textwrap
from collections.abc import Iterator

from streamvol.analysis.report.document import Cell, Report, Table
from streamvol.common.text import aligned, printable

_WIDTH = 100


def to_lines(report: Report) -> Iterator[str]:
    yield from _wrapped([report.title, report.lead, *(f"Warning: {w}" for w in report.warnings)])
    for title, section in report.sections.items():
        if section.headlines or section.tables:
            yield from ("", title)
        headlines = [(one.label, _text(one.figure), one.note) for one in section.headlines]
        yield from (f"  {line}".rstrip() for line in aligned(headlines, "<><"))
        for place, table in enumerate(section.tables):
            if headlines or place:
                yield ""
            yield from (f"  {line}" for line in _table(table))
    yield ""
    yield from _wrapped(report.about)


def _wrapped(paragraphs: list[str]) -> Iterator[str]:
    for paragraph in paragraphs:  # A date or a symbol stays whole, to be found by a search.
        yield from textwrap.wrap(
            printable(paragraph), _WIDTH, break_long_words=False, break_on_hyphens=False
        )


def _table(table: Table) -> Iterator[str]:
    rows = [list(map(_text, row)) for row in table.rows]
    return aligned([table.heads, *rows], "<" + ">" * (len(table.heads) - 1))


def _text(one: str | Cell) -> str:
    return one.text.replace("−", "-") if isinstance(one, Cell) else one
