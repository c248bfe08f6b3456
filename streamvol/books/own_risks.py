"""Each position's own risk, over the bars that its series has in each of the book's horizons."""

import math
from typing import NamedTuple

import numpy as np

from streamvol.books.diversification import Integers
from streamvol.books.members import Members
from streamvol.books.panel import Mask, Panel
from streamvol.data.layout import ResultLayout
from streamvol.model.models import Floats


class OwnRisks(NamedTuple):
    """Each is by row first, and in money."""

    is_counted: Mask  # By member: it is held, and has a forecast.
    deviations: Floats  # By horizon and member.
    summed_losses: Floats  # By horizon and level, and then the value at risk and the shortfall.


def own_risks(panel: Panel, members: Members, keys: Integers, exposures: Floats) -> OwnRisks:
    variances, losses = _forecasts(panel, members, is_short=exposures < 0)
    is_counted = (exposures != 0) & members.is_known & np.isfinite(losses[:, :, :, 0]).all((2, 3))
    sizes = np.where(is_counted, np.abs(exposures), 0.0)
    variances[~is_counted], losses[~is_counted] = 0.0, 0.0
    due = _bars_due(panel, members, keys, is_counted)
    due_variances = _interpolated(variances, panel.options.layout.book_horizons, due)
    deviations = (sizes[..., None] * np.sqrt(due_variances)).swapaxes(1, 2)

    # A member that is shut for part of a horizon has the horizon's tails, at a smaller scale.
    if due_variances is not variances:
        losses *= np.sqrt(due_variances / np.where(variances > 0, variances, 1.0))[..., None, None]
    flat = losses.reshape(*sizes.shape, math.prod(losses.shape[2:]))
    against = np.where(exposures < 0, 1.0, -1.0)[..., None]  # The way in which a position loses.
    with np.errstate(over="ignore"):
        lost = np.where(members.is_absolute[..., None], flat, against * np.expm1(against * flat))
    summed = np.einsum("rm,rmk->rk", sizes, lost).reshape(len(sizes), *losses.shape[2:])
    return OwnRisks(is_counted, np.ascontiguousarray(deviations), summed)


def _bars_due(panel: Panel, members: Members, keys: Integers, is_counted: Mask) -> Integers:
    """Count each member's bars in each horizon, whether or not those that are overdue come back.

    Otherwise a coin that has stopped would take every Friday's risk of the stocks away.
    """
    timetable, horizons = panel.timetable, panel.options.layout.book_horizons
    due = timetable.bars_due(members.hours, members.hours_of(is_counted), keys, horizons)
    if members.is_overdue.any():
        on_time = members.hours_of(is_counted & ~members.is_overdue)
        due = np.maximum(due, timetable.bars_due(members.hours, on_time, keys, horizons))
    return due


def _forecasts(panel: Panel, members: Members, is_short: Mask) -> tuple[Floats, Floats]:
    """Read the variances by horizon, and its side's losses by horizon, level and measure."""
    layout = panel.options.layout
    values = panel.results.values if panel.results else np.full((1, layout.width), np.nan)
    columns = _loss_columns(layout)[is_short.astype(np.intp)]
    variances = values[members.places[..., None], layout.of_books["variance"]]
    return variances, values[members.places[..., None, None, None], columns]


def _loss_columns(layout: ResultLayout) -> Integers:
    """Give the places of the losses, by side, horizon, level and measure."""
    sides = [
        [layout.of_books[f"{side}_{name}"] for name in ("value_at_risk", "expected_shortfall")]
        for side in ("long", "short")
    ]
    at_99 = np.array(sides).transpose(0, 2, 1)[:, :, None]
    # If the next bar is none of the horizons it has no other levels, and these are not shown.
    columns = at_99.repeat(1 + len(layout.levels), axis=2)
    columns[:, : len(layout.horizons), 1:] = layout.of_levels.transpose(2, 0, 1, 3)
    return columns


def _interpolated(variances: Floats, horizons: tuple[int, ...], bars: Integers) -> Floats:
    """Give the variance over so many bars, on a line between those of the nearest horizons."""
    if (bars == horizons).all():
        return variances
    order = np.argsort(horizons)
    knots = np.append(0, np.array(horizons)[order])
    at_knots = np.pad(variances[..., order], [(0, 0), (0, 0), (1, 0)])
    above = knots.searchsorted(bars).clip(min=1)
    along = (bars - knots[above - 1]) / (knots[above] - knots[above - 1])
    low, high = (np.take_along_axis(at_knots, at, axis=2) for at in (above - 1, above))
    between: Floats = (1 - along) * low + along * high
    return between
