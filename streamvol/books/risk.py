"""A book's rows: its positions' own risks, summed, times the diversification ratio."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamvol.books.diversification import Diversification, Integers, diversify
from streamvol.books.panel import NO_RESULT, Mask, Panel, simple_returns
from streamvol.books.timeline import Timeline
from streamvol.data.bars import EARLIEST_TIME, Records
from streamvol.data.layout import ResultLayout
from streamvol.data.results import ABSOLUTE, CHECKED, GAP, RESULT, SPLIT, WARMING, Results
from streamvol.engine.options.options import Options
from streamvol.engine.timetable import NOBODY, Hours
from streamvol.model.models import Floats

NO_ROW = EARLIEST_TIME  # As the key of a book none of whose members has had a bar.

_CELLS_AT_ONCE = 100_000  # Rows times members, so that memory does not grow with a book's history.
_MOST_UNSEEN = 0.1  # Of the gross exposure, in a row that tests the value at risk.
_READ = ["close", "change", "flags", "split"]


class BookRows(NamedTuple):
    """Each field is by row first. Horizons are the layout's `book_horizons`. Unknown is NaN."""

    keys: Integers
    exposures: Floats  # By member.
    missing: Mask  # By member: it is held, and left out or overdue.
    has_split: Mask  # Whether a quantity may still be in old shares.
    pnl: Floats
    is_test: Mask  # Whether `pnl` can be held against the row before's value at risk.
    variance: Floats  # By horizon.
    undiversified: Floats  # By horizon: the positions' 99% values at risk, summed.
    value_at_risk: Floats  # By horizon and level. The first is 99%, and the layout's follow.
    expected_shortfall: Floats
    shares: Floats  # By horizon and member.

    def flags(self, row: int) -> list[str]:
        found = {"incomplete": self.missing[row].any(), "split": self.has_split[row]}
        return [flag for flag, is_set in found.items() if is_set]

    @property
    def is_warming(self) -> Mask:
        warming: Mask = np.isnan(self.variance).any(axis=1)
        return warming

    def breaches(self, risk_before: float, layout: ResultLayout) -> Floats:
        """Give 1, 0 or NaN for each row. They must follow one that had this value at risk."""
        risks = np.append(risk_before, self.next_bar_risk(layout)[:-1])
        return np.where(self.is_test & (risks > 0), -self.pnl > risks, np.nan)

    def next_bar_risk(self, layout: ResultLayout) -> Floats:
        return self.value_at_risk[:, layout.book_horizons.index(1), 0]


class _Members(NamedTuple):
    """Each member's latest result as of each row."""

    places: Integers  # In the panel's results. It is 0 where there is none.
    is_known: Mask
    bars: Records
    has_bar: Mask  # In this very row.
    hours: Integers
    is_overdue: Mask


def book_rows(panel: Panel, timeline: Timeline, keys: Integers) -> Iterator[BookRows]:
    """Work out some rows, a portion at a time. Each reads no result that is later than itself."""
    latest, hours = (
        panel.latest(keys),
        panel.timetable.hours_of(panel.results.rows, panel.result_keys),
    )
    bad_prices, step = panel.bad_prices(), max(1, _CELLS_AT_ONCE // max(1, len(panel.symbols)))
    for start in range(0, len(keys), step):
        some = slice(start, start + step)
        members = _members(panel, hours, latest[some], keys[some])
        yield _rows(panel, timeline, keys[some], members, hours, bad_prices)


def overdue(panel: Panel, keys: Integers) -> Mask:
    """Say, for each of these rows and each member, whether a bar has been due since its last."""
    hours = panel.timetable.hours_of(panel.results.rows, panel.result_keys)
    return _members(panel, hours, panel.latest(keys), keys).is_overdue


def compile_book_kernels() -> None:
    """Compile, or load, all that any book needs."""
    panel, keys = Panel(["A"], "1d", Options()), np.zeros(1, np.int64)
    layout = panel.options.layout
    panel.add(Results(panel.results.keys, layout, np.zeros(1, RESULT), np.ones((1, layout.width))))
    next(book_rows(panel, Timeline.of([], panel), keys))


def _members(panel: Panel, hours: Hours, latest: Integers, keys: Integers) -> _Members:
    is_known = latest != NO_RESULT
    places = np.where(is_known, latest, 0)
    if not panel.results:
        nobody = np.full(latest.shape, NOBODY)
        return _Members(
            places, is_known, np.zeros(latest.shape, RESULT), is_known, nobody, is_known
        )
    last_keys = panel.result_keys[places]
    numbers = np.where(is_known, hours.numbers[places], NOBODY)
    is_overdue = panel.timetable.overdue(hours, numbers, last_keys, keys)
    has_bar = is_known & (last_keys == keys[:, None])
    return _Members(
        places, is_known, panel.results.rows[_READ][places], has_bar, numbers, is_overdue
    )


def _rows(
    panel: Panel,
    timeline: Timeline,
    keys: Integers,
    members: _Members,
    hours: Hours,
    bad_prices: list[tuple[int, int, int]],
) -> BookRows:
    layout, held = panel.options.layout, timeline.after(keys)
    money, units = timeline.money[held], timeline.units[held]
    is_held, is_absolute = (money != 0) | (units != 0), members.bars["flags"] & ABSOLUTE != 0
    worth = np.where(members.is_known, np.where(is_absolute, 1.0, members.bars["close"]), np.nan)
    exposures = money + np.where(units != 0, units * worth, 0.0)

    variances, losses = _forecasts(panel, members, is_short=exposures < 0)
    is_counted = is_held & members.is_known & np.isfinite(losses[:, :, :, 0]).all(axis=(2, 3))
    numbers = np.where(is_counted, members.hours, NOBODY)
    due = panel.timetable.bars_due(hours, numbers, keys, layout.book_horizons)
    variances = np.where(is_counted[..., None], variances, 0.0)
    due_variances = _interpolated(variances, layout.book_horizons, due)
    sizes = np.where(is_counted, np.abs(exposures), 0.0)
    risks = np.ascontiguousarray((sizes[..., None] * np.sqrt(due_variances)).swapaxes(1, 2))

    # A member that is shut for part of a horizon has the horizon's tails, at a smaller scale.
    part = np.sqrt(due_variances / np.where(variances > 0, variances, 1.0))
    losses = np.where(is_counted[..., None, None, None], losses, 0.0) * part[..., None, None]
    sign = np.sign(exposures)[..., None, None, None]
    with np.errstate(over="ignore", invalid="ignore"):
        lost = np.where(
            is_absolute[..., None, None, None], losses, -sign * np.expm1(-sign * losses)
        )
    summed = np.einsum("rm,rmhlk->rhlk", sizes, np.nan_to_num(lost))

    # A member with no close still has its bars in the window, once it has any.
    replayed = np.where(is_held, np.nan_to_num(exposures, nan=1.0), 0.0)
    ratios, shares = _diversified(panel, keys, replayed, risks, bad_prices)
    ratios[~is_held.any(axis=1) & (keys != NO_ROW)] = 0.0
    is_left_out = is_held & ~is_counted
    pnl, is_test = _outcomes(panel, timeline, keys, members)
    return BookRows(
        keys=keys,
        exposures=exposures,
        missing=is_left_out | (is_held & members.is_overdue),
        has_split=_has_split(panel, timeline, keys),
        pnl=pnl,
        is_test=is_test,
        variance=(ratios * risks.sum(axis=2)) ** 2,
        undiversified=np.where(np.isnan(ratios), np.nan, summed[:, :, 0, 0]),
        value_at_risk=ratios[..., None] * summed[..., 0],
        expected_shortfall=ratios[..., None] * summed[..., 1],
        shares=np.where(is_left_out[:, None], np.nan, np.where(is_held[:, None], shares, 0.0)),
    )


def _forecasts(panel: Panel, members: _Members, is_short: Mask) -> tuple[Floats, Floats]:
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
    order = np.argsort(horizons)
    knots = np.append(0, np.array(horizons)[order])
    at_knots = np.pad(variances[..., order], [(0, 0), (0, 0), (1, 0)])
    above = knots.searchsorted(bars).clip(min=1)
    along = (bars - knots[above - 1]) / (knots[above] - knots[above - 1])
    low, high = (np.take_along_axis(at_knots, at, axis=2) for at in (above - 1, above))
    between: Floats = (1 - along) * low + along * high
    return between


def _diversified(
    panel: Panel,
    keys: Integers,
    exposures: Floats,
    risks: Floats,
    bad_prices: list[tuple[int, int, int]],
) -> Diversification:
    """Replay each row's window, without the bars that were known by then to be bad prices."""
    lasts, horizons = panel.keys.searchsorted(keys, "right") - 1, panel.options.layout.book_horizons
    known = np.array([each[0] for each in bad_prices], np.int64).searchsorted(keys, "right")
    edges = [0, *np.flatnonzero(np.diff(known)) + 1, len(keys)]
    parts = []
    for start, stop in pairwise(edges):
        with panel.without([each[1:] for each in bad_prices[: known[start]]]):
            some = lasts[start:stop], exposures[start:stop], risks[start:stop]
            parts.append(diversify(panel.past, *some, np.array(horizons)))
    return Diversification(*map(np.concatenate, zip(*parts, strict=True)))


def _outcomes(
    panel: Panel, timeline: Timeline, keys: Integers, members: _Members
) -> tuple[Floats, Mask]:
    """Give each row's profit, and whether enough of the book was seen for it to be a test."""
    held, bars, flags = timeline.during(keys), members.bars, members.bars["flags"]
    returns = np.where(members.has_bar, simple_returns(bars), 0.0)
    is_split = members.has_bar & (flags & SPLIT != 0)
    in_old_shares = bars["close"] * np.where(is_split, bars["split"], 1.0)
    worth = np.ones_like(returns)  # Of a unit, at the close before.
    np.divide(in_old_shares, 1 + returns, out=worth, where=(flags & ABSOLUTE == 0) & (returns > -1))
    exposures = timeline.money[held] + timeline.units[held] * worth
    sizes = np.abs(exposures)
    is_unseen = ~members.is_known | members.is_overdue | (flags & WARMING != 0)
    is_unseen |= members.has_bar & (flags & GAP != 0)
    is_tested = (sizes > 0) & members.has_bar & (flags & CHECKED != 0)
    is_seen = (sizes * is_unseen).sum(axis=1) <= _MOST_UNSEEN * sizes.sum(axis=1)
    # Holdings that are dated between two rows are not those whose risk the first one gave.
    keys_before = np.append(EARLIEST_TIME, panel.keys)[panel.keys.searchsorted(keys)]
    was_forecast = timeline.after(keys_before) == held
    return (exposures * returns).sum(axis=1), is_tested.any(axis=1) & is_seen & was_forecast


def _has_split(panel: Panel, timeline: Timeline, keys: Integers) -> Mask:
    """Say for each row whether a quantity has been held since before a split of its series."""
    held, found = timeline.after(keys), np.zeros(len(keys), bool)
    for (member, key), each in panel.flagged.items():
        if each.flags & SPLIT:
            is_held = timeline.units[held, member] != 0
            found |= is_held & (timeline.keys[held] < key) & (key <= keys)
    return found
