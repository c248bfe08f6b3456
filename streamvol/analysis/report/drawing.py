"""Plots as SVG. This is the only module that uses matplotlib."""

import io
import math
from datetime import UTC
from typing import Any

from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from streamvol.analysis.report.document import Layer, Plot

# Inches. A narrow plot stays legible when it is shrunk to a phone's width.
NARROW, WIDE = (4.4, 3.7), (9.8, 3.2)

_STYLE: dict[str, Any] = {
    "font.size": 10.5,
    "legend.fontsize": 9.5,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#5f6368",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8eaed",
    "svg.hashsalt": "streamvol",  # The same numbers give the same file.
}
_LINES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.5},
    "thin": {"linewidth": 0.7},
    "dashed": {"linewidth": 1.1, "linestyle": (0, (4, 3))},
    "dots": {"linestyle": "none", "marker": "o", "markersize": 3.8},
    "joined": {"linewidth": 1.5, "marker": "o", "markersize": 4},
}
_LEGEND_LETTERS_PER_INCH = 13.5
_LEAST_GROUPED = 1_000  # From here on an axis has thousands separators, and no power of ten.
_WIDE_MARGIN = 0.095


def draw(plot: Plot, size: tuple[float, float]) -> bytes:
    # Starting from the defaults keeps a user's matplotlibrc out of the report.
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        axes = figure.add_subplot()
        for layer in plot.layers:
            _add_layer(axes, layer)
        _set_axes(axes, plot, size[0])
        _add_legend(figure, axes, size[0])
        _settle(figure, axes, _WIDE_MARGIN if size == WIDE else 0)
        svg = io.BytesIO()
        figure.savefig(
            svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return svg.getvalue()


def _add_layer(axes: Axes, layer: Layer) -> None:
    label = layer.label if layer.in_legend else None
    right, up = layer.nudge
    x = layer.x + right if right else layer.x
    axes.plot(x, layer.y + up, color=layer.colour, label=label, **_LINES[layer.style])
    if layer.low is None or layer.high is None:
        return
    low, high = layer.low + up, layer.high + up
    if layer.style == "dots":
        axes.vlines(x, low, high, color=layer.colour, linewidth=0.9, alpha=0.6)
    else:
        axes.fill_between(x, low, high, color=layer.colour, alpha=0.2, lw=0)


def _set_axes(axes: Axes, plot: Plot, width: float) -> None:
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, yscale=plot.y_axis)
    if plot.wide:
        axes.margins(x=0)
    if plot.y_range:
        axes.set_ylim(plot.y_range)
    if plot.starts_at_zero:
        axes.set_ylim(bottom=0)
    if plot.y_axis == "linear" and max(map(abs, axes.get_ylim())) >= _LEAST_GROUPED:
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))
    if plot.x_axis == "log":
        axes.set_xscale("log")
        _label_logarithms(axes.xaxis, *axes.get_xlim())
    elif plot.layers[0].x.dtype.kind == "M":
        _label_times(axes.xaxis, most=round(width) + 2)
    elif plot.layers[0].x.dtype.kind == "i":
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if plot.y_axis == "log":
        _label_logarithms(axes.yaxis, *axes.get_ylim())


def _label_times(axis: Any, most: int) -> None:
    locator = dates.AutoDateLocator(UTC, max(2, most // 4), most)  # type: ignore[no-untyped-call]
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, UTC))  # type: ignore[no-untyped-call]


def _label_logarithms(axis: Any, low: float, high: float) -> None:
    """Plain numbers, and enough of them however few decades there are."""
    decades = math.log10(high / low)
    if decades < 1:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.8g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _settle(figure: Figure, axes: Axes, least_margin: float) -> None:
    """Lay the plot out, with a left margin that lines its time axis up with its neighbours'."""
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    left, bottom, right, top = axes.get_position().extents
    left = max(left, least_margin)
    axes.set_position((left, bottom, right - left, top - bottom))


def _add_legend(figure: Figure, axes: Axes, width: float) -> None:
    """Above the plot, where it can hide nothing."""
    labels = axes.get_legend_handles_labels()[1]
    if not labels:
        return
    columns = int(width * _LEGEND_LETTERS_PER_INCH / (max(map(len, labels)) + 5))
    legend = figure.legend(
        loc="outside upper center",
        ncols=max(columns, 1),
        frameon=False,
        handlelength=1.6,
        columnspacing=1.2,
    )
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.5))
