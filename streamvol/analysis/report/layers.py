"""The kinds of layer that the sections share, and the colour that each estimator keeps."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.report.document import Layer
from streamvol.analysis.statistics import Bins
from streamvol.model.models import Floats

# After Okabe and Ito's palette, which holds up for colour-blind readers.
BLUE, SKY, GREEN = "#0072b2", "#7cc4ee", "#00795a"
ORANGE, RED, PINK = "#e69f00", "#d55e00", "#cc79a7"
BLACK, GREY = "#1a1a1a", "#868b91"
SEARCH, SMOOTHED, FILTER, NULL_MODEL, RETURNS, TRUTH = BLUE, SKY, GREEN, GREY, ORANGE, BLACK

_BUCKETS = 600
_SPARSE = 200  # With so few points a thin line looks faint.


def path(
    label: str,
    x: NDArray[Any],
    y: Floats,
    colour: str,
    style: Literal["line", "thin"] = "thin",
) -> Layer:
    """A line, cut down if it is long to each stretch's highest and lowest point."""
    places = np.flatnonzero(np.isfinite(y))
    if len(places) > 2 * _BUCKETS:
        buckets = np.array_split(places, _BUCKETS)
        extremes = [bucket[[y[bucket].argmin(), y[bucket].argmax()]] for bucket in buckets]
        places = np.unique(np.concatenate([places[[0, -1]], *extremes]))
    return Layer(label, x[places], y[places], colour, style if len(places) > _SPARSE else "line")


def banded(label: str, x: NDArray[Any], y: Floats, low: Floats, high: Floats, colour: str) -> Layer:
    return Layer(label, x, y, colour, "line", low, high)


def against_risk(
    label: str, x: NDArray[Any], returns: Floats, risk: Floats, breach: NDArray[np.bool_]
) -> list[Layer]:
    return [
        Layer(label, x, returns, GREY, "thin"),
        Layer("99% value at risk", x, risk, FILTER),
        Layer(f"Breaches: {breach.sum()}", x[breach], returns[breach], RED, "dots"),
    ]


def quartiles(label: str, bins: Bins, colour: str) -> Layer:
    """Medians with bars from the 25% to the 75% quantile."""
    return Layer(label, bins.x, bins.median, colour, "dots", bins.low, bins.high)


def fitted_line(label: str, bins: Bins, colour: str) -> Layer:
    slope, intercept = bins.line()
    x = bins.x[[0, -1]]
    return Layer(label, x, intercept + slope * x, colour, in_legend=False)


def diagonal(bins: Bins) -> Layer:
    return Layer("No error", bins.x[[0, -1]], bins.x[[0, -1]], BLACK, "dashed")


def level(label: str, x: NDArray[Any], y: float) -> Layer:
    return Layer(label, x[[0, -1]], np.array([y, y]), BLACK, "dashed")


def band_means(values: Floats) -> tuple[Floats, Floats]:
    """Values by lag, from lag 1, averaged in bands that widen with it: the lags and the means."""
    edges = np.unique(np.geomspace(1, len(values), 32).round().astype(int))
    counts = np.diff(edges)
    return edges[:-1] + (counts - 1) / 2, np.add.reduceat(values, edges[:-1]) / counts
