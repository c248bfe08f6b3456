"""A book's rows: its positions' own risks, summed, times the diversification ratio."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamvol.books.diversification import Diversification, Integers, diversify
from streamvol.books.members import Members
from streamvol.books.own_risks import own_risks
from streamvol.books.panel import Mask, Panel, simple_returns
from streamvol.books.timeline import Timeline
from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.layout import ResultLayout
from streamvol.data.results import CHECKED, GAP, RESULT, SPLIT, WARMING, Results
from streamvol.engine.options.options import Options
from streamvol.model.models import Floats

NO_ROW = EARLIEST_TIME  # As the key of a book none of whose members has had a bar.

_CELLS_AT_ONCE = 100_000  # Rows times members, so that memory does not grow with a book's history.
_MOST_UNSEEN = 0.1  # Of the gross exposure, in a row that tests the value at risk.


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


def book_rows(panel: Panel, timeline: Timeline, keys: Integers) -> Iterator[BookRows]:
    """Work out some rows, a portion at a time. Each reads no result that is later than itself."""
    latest, hours = (
        panel.latest(keys),
        panel.hours(),
    )
    bad_prices, step = panel.bad_prices(), max(1, _CELLS_AT_ONCE // max(1, len(panel.symbols)))
    for start in range(0, len(keys), step):
        some = slice(start, start + step)
        members = Members.of(panel, hours, latest[some], keys[some])
        yield _rows(panel, timeline, keys[some], members, bad_prices)


def compile_book_kernels() -> None:
    """Compile, or load, all that any book needs."""
    panel, keys = Panel(["A"], "1d", Options()), np.zeros(1, np.int64)
    layout = panel.options.layout
    panel.add(Results(panel.results.keys, layout, np.zeros(1, RESULT), np.ones((1, layout.width))))
    next(book_rows(panel, Timeline.of([], panel), keys))


def _rows(
    panel: Panel,
    timeline: Timeline,
    keys: Integers,
    members: Members,
    bad_prices: list[tuple[int, int, int]],
) -> BookRows:
    held = timeline.after(keys)
    money, units = timeline.money[held], timeline.units[held]
    worth = np.where(members.is_absolute, 1.0, members.bars["close"])
    exposures = money + np.where(units != 0, units * np.where(members.is_known, worth, np.nan), 0.0)
    is_held, own = exposures != 0, own_risks(panel, members, keys, exposures)
    ratios, shares = _diversified(panel, keys, np.nan_to_num(exposures), own.deviations, bad_prices)
    ratios[~is_held.any(axis=1) & (keys != NO_ROW)] = 0.0
    is_left_out, summed = is_held & ~own.is_counted, own.summed_losses
    pnl, is_test = _outcomes(panel, timeline, keys, members)
    return BookRows(
        keys=keys,
        exposures=exposures,
        missing=is_left_out | (is_held & members.is_overdue),
        has_split=_has_split(panel, timeline, keys),
        pnl=pnl,
        is_test=is_test,
        variance=(ratios * own.deviations.sum(axis=2)) ** 2,
        undiversified=np.where(np.isnan(ratios), np.nan, summed[:, :, 0, 0]),
        value_at_risk=ratios[..., None] * summed[..., 0],
        expected_shortfall=ratios[..., None] * summed[..., 1],
        shares=np.where(is_left_out[:, None], np.nan, np.where(is_held[:, None], shares, 0.0)),
    )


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
    panel: Panel, timeline: Timeline, keys: Integers, members: Members
) -> tuple[Floats, Mask]:
    """Give each row's profit, and whether enough of the book was seen for it to be a test."""
    held, bars, flags = timeline.during(keys), members.bars, members.bars["flags"]
    returns = np.where(members.has_bar, simple_returns(bars), 0.0)
    is_split = members.has_bar & (flags & SPLIT != 0)
    in_old_shares = bars["close"] * np.where(is_split, bars["split"], 1.0)
    worth = np.ones_like(returns)  # Of a unit, at the close before.
    np.divide(in_old_shares, 1 + returns, out=worth, where=~members.is_absolute & (returns > -1))
    exposures = timeline.money[held] + timeline.units[held] * worth
    sizes = np.abs(exposures)
    is_unseen = ~members.is_known | members.is_overdue | (flags & WARMING != 0)
    is_unseen |= members.has_bar & (flags & GAP != 0)
    is_tested = (sizes > 0) & members.has_bar & (flags & CHECKED != 0)
    is_seen = (sizes * is_unseen).sum(axis=1) <= _MOST_UNSEEN * sizes.sum(axis=1)
    # Holdings that are dated between two rows are not those whose risk the first one gave.
    keys_before = np.append(EARLIEST_TIME, panel.keys)[panel.keys.searchsorted(keys)]
    was_forecast = timeline.after(keys_before) == held
    if members.is_overdue.any():  # The risk may have been for a row of theirs that never came.
        late = members.hours_of(members.is_overdue & (sizes > 0))
        was_forecast &= ~panel.timetable.is_due_between(members.hours, late, keys_before, keys)
    return (exposures * returns).sum(axis=1), is_tested.any(axis=1) & is_seen & was_forecast


def _has_split(panel: Panel, timeline: Timeline, keys: Integers) -> Mask:
    """Say for each row whether a quantity has been held since before a split of its series."""
    held, found = timeline.after(keys), np.zeros(len(keys), bool)
    for (member, key), each in panel.flagged.items():
        if each.flags & SPLIT:
            is_held = timeline.units[held, member] != 0
            found |= is_held & (timeline.keys[held] < key) & (key <= keys)
    return found
