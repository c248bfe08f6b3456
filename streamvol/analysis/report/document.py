"""A report as plain data. The page and the JSON are both made from it, so they cannot differ."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.statistics import varies
from streamvol.common.version import __version__
from streamvol.model.models import Floats

FORMAT = 1

Axis = Literal["linear", "log"]


class Layer(NamedTuple):
    """`low` and `high` are a band around a line, or bars through dots."""

    label: str
    x: NDArray[Any]  # Numbers, or datetime64.
    y: Floats
    colour: str
    style: Literal["line", "thin", "dashed", "dots", "joined"] = "line"
    low: Floats | None = None
    high: Floats | None = None
    in_legend: bool = True
    nudge: tuple[float, float] = (0, 0)  # Drawn this far right and up, to be seen apart.


class Plot(NamedTuple):
    name: str
    caption: str
    x_label: str
    y_label: str
    layers: Sequence[Layer]
    x_axis: Axis = "linear"
    y_axis: Axis = "linear"
    wide: bool = False
    y_range: tuple[float, float] | None = None
    starts_at_zero: bool = False
    of_log_returns: bool = False  # In percent. The JSON keeps them so, and the page does not.

    def as_shown(self) -> Plot:
        """Turn log returns into shares of a long position's value."""
        if not self.of_log_returns:
            return self
        layers = [layer._replace(y=100 * np.expm1(layer.y / 100)) for layer in self.layers]
        return self._replace(
            y_label="Gain or loss, % of value", layers=layers, of_log_returns=False
        )


@dataclass(frozen=True)
class Cell:
    value: float
    text: str
    error: float | None = None
    share: float | None = None  # Of the position. The text shows it, where the value is a log loss.


Row = Sequence[str | Cell]


class Table(NamedTuple):
    name: str
    caption: str
    heads: Sequence[str]
    rows: Sequence[Row]
    has_bars: bool = False  # The last column is also drawn, as a bar in each row.
    repeats: Sequence[Row] = ()  # Rows that another table has too. Only the JSON keeps them.


class Finding(NamedTuple):
    """A row of the table that sets our figures beside the paper's."""

    name: str
    label: str
    ours: Cell
    paper: str = ""


class Headline(NamedTuple):
    """A figure in large type."""

    name: str
    label: str
    figure: Cell
    note: str
    light: str = ""  # The colour of a traffic light.


@dataclass
class Section:
    """Those with headlines answer the user's own question, and their headlines open the page."""

    text: list[str]
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    headlines: list[Headline] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # Each part that is missing, and why.
    is_verdict: bool = False  # Its headlines come first.


@dataclass
class Report:
    title: str
    about: list[str]
    settings: dict[str, Any]
    lead: str = ""  # What the headlines stand at.
    warnings: list[str] = field(default_factory=list)  # Reasons to doubt them.
    sections: dict[str, Section] = field(default_factory=dict)  # By title.
    left_out: dict[str, str] = field(default_factory=dict)
    follows_paper: bool = True  # Its sections without headlines are the paper's analyses.

    def add(self, title: str, build: Callable[[], Section]) -> None:
        try:
            self.sections[title] = build()
        except LeftOutError as reason:
            self.left_out[title] = str(reason)
        else:
            self.left_out |= self.sections[title].left_out

    def plots(self) -> list[Plot]:
        return [plot for section in self.sections.values() for plot in section.plots]


class LeftOutError(Exception):
    """A section cannot be made from this series. The message says why."""


def need(least: int, count: int, what: str) -> None:
    if count < least:
        raise LeftOutError(f"it needs {least:,} {what}, and this series has {max(count, 0):,}")


def need_variation(logarithms: Floats, what: str) -> None:
    if not varies(logarithms):
        raise LeftOutError(f"{what} does not vary")


def cell(value: float, shape: str = ".2f", error: float | None = None) -> Cell:
    if not np.isfinite(value):
        return Cell(float(value), "–")
    text = format(value, "z" + shape).replace("-", "−")
    if error is not None:
        text += f" ± {format(error, '.2g' if shape.endswith('g') else shape)}".replace("-", "−")
    return Cell(float(value), text, None if error is None else float(error))


def to_json(report: Report) -> bytes:
    """Every number in the report. One that does not exist is null."""
    sections = report.sections.values()
    document = {
        "format": FORMAT,
        "streamvol": __version__,
        "title": report.title,
        "lead": report.lead,
        "warnings": report.warnings,
        "about": report.about,
        "settings": report.settings,
        "left_out": report.left_out,
        "headlines": {
            one.name: {"label": one.label, **_number(one.figure), "text": one.figure.text}
            for section in sections
            for one in section.headlines
        },
        "findings": {
            row.name: {"label": row.label, **_number(row.ours), "paper": row.paper or None}
            for section in sections
            for row in section.findings
        },
        "tables": {
            table.name: [_row(table.heads, row) for row in table.rows]
            for section in sections
            for table in section.tables
        },
        "plots": {
            plot.name: {
                "x_label": plot.x_label,
                "y_label": plot.y_label,
                "layers": [_layer(layer) for layer in plot.layers],
            }
            for plot in report.plots()
        },
    }
    return msgspec.json.encode(document) + b"\n"


def _number(one: Cell) -> dict[str, float]:
    numbers = {"value": one.value, "error": one.error, "share": one.share}
    return {name: number for name, number in numbers.items() if number is not None}


def _row(heads: Iterable[str], row: Row) -> dict[str, object]:
    pairs = zip(heads, row, strict=True)
    return {head: _number(one) if isinstance(one, Cell) else one for head, one in pairs}


def _layer(layer: Layer) -> dict[str, object]:
    x = layer.x
    if x.dtype.kind == "M":
        x = np.datetime_as_string(x, unit="s", timezone="UTC")
    arrays = {"x": x, "y": layer.y, "low": layer.low, "high": layer.high}
    return {"label": layer.label} | {k: v.tolist() for k, v in arrays.items() if v is not None}
