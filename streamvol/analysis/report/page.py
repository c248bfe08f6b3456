"""A report as one HTML file, which runs no script and fetches nothing."""

import base64
import re
from collections.abc import Iterator
from html import escape
from importlib.resources import files

import numpy as np

from streamvol.analysis.report.document import Cell, Plot, Report, Section, Table
from streamvol.analysis.report.drawing import NARROW, WIDE, draw
from streamvol.common.progress import Advance, ignore_progress
from streamvol.common.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PAPER = (
    "Eisler, Perelló and Masoliver, “Volatility: a hidden Markov process in financial time series”"
)
_SUMMARY = "Beside the paper"
_PHONE = "(max-width: 720px)"


def to_html(report: Report, advance: Advance = ignore_progress) -> bytes:
    """`advance` is told of each plot that has been drawn."""
    css = files("streamvol.analysis.report").joinpath("page.css").read_text(encoding="utf-8")
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<link rel="icon" href="data:,">',
        f"<title>{escape(report.title)}</title>\n<style>\n{css}</style>\n</head>\n<body>\n<main>",
        f"<h1>{escape(report.title)}</h1>",
        *(_first_screen(report) if report.lead else ()),
    ]
    footer = f"Made by streamvol {__version__}."
    if report.follows_paper:
        parts += _answers_then_analyses(report, advance)
        footer += f" The paper is {_PAPER}."
    else:
        parts += (f'<p class="caption">{escape(line)}</p>' for line in report.about)
        for title, section in report.sections.items():
            if section.plots or section.tables:
                parts += _answer(title, section, advance)
    return "\n".join([*parts, f"<footer>{footer}</footer>\n</main>\n</body>\n</html>\n"]).encode()


def _answers_then_analyses(report: Report, advance: Advance) -> Iterator[str]:
    analyses = {title: one for title, one in report.sections.items() if not one.headlines}
    for title, section in report.sections.items():
        if section.headlines:
            yield from _answer(title, section, advance)
    if len(analyses) < len(report.sections):
        yield _heading("The analyses")
    yield from (f"<p>{escape(line)}</p>" for line in report.about)
    yield f"<nav>{' '.join(map(_link, [_SUMMARY, *analyses]))}</nav>"
    yield from _left_out(report)
    yield from _summary(report)
    for title, section in analyses.items():
        yield from _section(title, section, advance)


def _first_screen(report: Report) -> Iterator[str]:
    yield f'<p class="lead">{escape(report.lead)}</p>'
    yield from (f'<p class="lead warning">{escape(line)}</p>' for line in report.warnings)
    answers = [(title, one) for title, one in report.sections.items() if one.headlines]
    yield '<div id="headlines">'
    for title, section in sorted(answers, key=lambda answer: not answer[1].is_verdict):
        yield f'<div style="flex-grow: {len(section.headlines)}">{_link(title)}\n<dl>'
        for one in section.headlines:
            yield (
                f'<div id="headline-{one.name}" class="{one.light}"><dt>{escape(one.label)}</dt>'
                f"<dd><b>{escape(one.figure.text)}</b>{escape(one.note)}</dd></div>"
            )
        yield "</dl></div>"
    yield "</div>"


def _left_out(report: Report) -> Iterator[str]:
    if report.left_out:
        yield '<aside id="left-out">\n<h2>Left out, and why</h2>\n<ul>'
        for part, reason in report.left_out.items():
            yield f"<li><b>{escape(part)}</b>: {escape(reason)}.</li>"
        yield "</ul>\n</aside>"


def _anchor(title: str) -> str:
    return "section-" + "-".join(re.findall("[a-z]+", title.lower()))


def _heading(title: str) -> str:
    return f'<h2 id="{_anchor(title)}">{escape(title)}</h2>'


def _link(title: str) -> str:
    return f'<a href="#{_anchor(title)}">{escape(title)}</a>'


def _summary(report: Report) -> Iterator[str]:
    found = {title: one.findings for title, one in report.sections.items() if one.findings}
    yield _heading(_SUMMARY)
    if not found:
        yield "<p>This series is too short for any of the paper's numbers.</p>"
        return
    yield '<div class="table"><table id="summary">'
    yield "<thead><tr><th>Quantity</th><th>Here</th><th>Paper</th></tr></thead>\n<tbody>"
    for title, findings in found.items():
        yield f'<tr><th colspan="3">{_link(title)}</th></tr>'
        for row in findings:
            yield f"<tr>{_cell(row.label)}{_cell(row.ours)}{_cell(row.paper)}</tr>"
    yield "</tbody></table></div>"


def _answer(title: str, section: Section, advance: Advance) -> Iterator[str]:
    yield f"<section>{_heading(title)}"
    yield from (f"<p>{escape(paragraph)}</p>" for paragraph in section.text)
    for plot in section.plots:
        yield _figure(plot.as_shown())
        advance(1)
    for table in section.tables:
        yield from _table(table)
    yield "</section>"


def _section(title: str, section: Section, advance: Advance) -> Iterator[str]:
    # The text stands beside a lone narrow plot, and above any others.
    width = "narrow" if [plot.wide for plot in section.plots] == [False] else "wide"
    yield f'<section>{_heading(title)}\n<div class="grid"><div class="{width}">'
    yield from (f"<p>{escape(paragraph)}</p>" for paragraph in section.text)
    for table in section.tables:
        yield from _table(table)
    yield "</div>"
    for plot in section.plots:
        yield _figure(plot.as_shown())
        advance(1)
    yield "</div></section>"


def _table(table: Table) -> Iterator[str]:
    heads = "".join(f"<th>{escape(head)}</th>" for head in table.heads)
    bars = _bars(table) if table.has_bars else [""] * len(table.rows)
    yield f'<div class="table"><table id="table-{table.name}">'
    yield f"<thead><tr>{heads}{'<th></th>' * table.has_bars}</tr></thead>\n<tbody>"
    for row, bar in zip(table.rows, bars, strict=True):
        if row not in table.repeats:
            yield f"<tr>{''.join(map(_cell, row))}{bar}</tr>"
    yield f'</tbody></table></div>\n<p class="caption">{escape(table.caption)}</p>'


def _bars(table: Table) -> list[str]:
    """Draw with CSS, since the plots' font lacks the letters of many symbols beside the bars."""
    lasts = (row[-1] for row in table.rows)
    values = np.nan_to_num([last.value if isinstance(last, Cell) else 0.0 for last in lasts])
    lowest = values.min(initial=0.0)
    span = (values.max(initial=0.0) - lowest) or 1.0
    return [
        f'<td class="bar"><i class="{"below" if value < 0 else "above"}" style="margin-left: '
        f'{(min(value, 0) - lowest) / span:.1%}; width: {abs(value) / span:.1%}"></i></td>'
        for value in values
    ]


def _cell(one: str | Cell) -> str:
    text = escape(one.text if isinstance(one, Cell) else one)
    return f"<td>{text.replace('± ', '±&nbsp;').replace(' = ', '&nbsp;=&nbsp;')}</td>"


def _figure(plot: Plot) -> str:
    description = escape(f"{plot.y_label} against {plot.x_label or 'time'}")
    image = f'<img alt="{description}" src="{_data_url(plot, WIDE if plot.wide else NARROW)}">'
    if plot.wide:  # Shrunk to a phone, its labels would be too small, so it is drawn again.
        source = f'<source media="{_PHONE}" srcset="{_data_url(plot, NARROW)}">'
        image = f"<picture>{source}{image}</picture>"
    return (
        f'<figure id="{plot.name}" class="{"wide" if plot.wide else "narrow"}">{image}'
        f"<figcaption>{escape(plot.caption)}</figcaption></figure>"
    )


def _data_url(plot: Plot, size: tuple[float, float]) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(draw(plot, size)).decode()
