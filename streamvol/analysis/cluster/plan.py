"""Which files are read together, and which series are written together."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.files.arrays import Integers
from streamvol.files.options import ReadOptions
from streamvol.files.series.naming import name_of_file, name_series
from streamvol.files.series.summary import FileSummary

# A part's rows: enough to outweigh a task's cost, and few enough that losing one costs little.
FEWEST_ROWS, MOST_ROWS = 20_000, 2_000_000
_LEAST_PARTS = 64
_PARTS_A_READ = 4


class Survey(NamedTuple):
    """What one file holds. An archive has a summary for each member."""

    location: str
    summaries: list[FileSummary]
    empty: list[str]  # What to say of each member that has no rows.


class Input(NamedTuple):
    """A file, and for each of its summaries the rows expected and the series of each label."""

    location: str
    rows: list[int]
    series: list[Integers]


class Read(NamedTuple):
    """Consecutive files, and the parts that they hold bars of."""

    inputs: list[Input]
    parts: list[int]


class WorkPlan(NamedTuple):
    keys: list[SeriesKey]
    starts: Integers  # Part n has the series from starts[n] up to starts[n + 1].
    reads: list[Read]
    total: int  # Rows, with those that several files have counted in each.


def make_plan(
    surveys: Sequence[Survey], options: ReadOptions, apart: Collection[str], threads: int
) -> WorkPlan:
    summaries = [summary for survey in surveys for summary in survey.summaries]
    keys, series = _by_symbol(*name_series(summaries, options, apart))
    sizes = np.zeros(len(keys), np.int64)
    for summary, numbers in zip(summaries, series, strict=True):
        np.add.at(sizes, numbers[numbers >= 0], summary.timeline.ends["rows"][numbers >= 0])
    total = int(sizes.sum())
    part_rows = min(max(total // max(_LEAST_PARTS, 2 * threads), FEWEST_ROWS), MOST_ROWS)
    # Series are numbered as the files bring them, so a file of few series feeds few parts.
    may_start = np.flatnonzero([True, *(a.symbol != b.symbol for a, b in pairwise(keys))])
    _, firsts = np.unique((sizes.cumsum() - sizes)[may_start] // part_rows, return_index=True)
    starts = np.append(may_start[firsts], len(keys))

    numbered = iter(series)
    inputs = [
        Input(
            survey.location,
            [summary.timeline.rows for summary in survey.summaries],
            [next(numbered) for _ in survey.summaries],
        )
        for survey in surveys
    ]
    wanted = [each for each in inputs if any((numbers >= 0).any() for numbers in each.series)]
    groups = _consecutive(wanted, _PARTS_A_READ * part_rows)
    return WorkPlan(
        keys, starts, [Read(group, _parts_fed(group, starts)) for group in groups], total
    )


def namesakes(surveys: Sequence[Survey], options: ReadOptions) -> Iterator[list[str]]:
    """Files that only their names make one series, and whose times overlap.

    Only their prices can tell whether they are one series.
    """
    named = defaultdict(list)
    for survey in surveys:
        for summary in survey.summaries:
            if not any(label.symbol for label in summary.extractor.labels):
                ends = summary.timeline.ends
                span = (ends["first"].min(), ends["last"].max())
                named[options.symbol or name_of_file(summary)].append((span, survey.location))
    for files in named.values():
        firsts, lasts = np.array(sorted(span for span, _ in files)).T
        if (firsts[1:] < np.maximum.accumulate(lasts)[:-1]).any():
            yield list(dict.fromkeys(location for _, location in files))


def _by_symbol(
    keys: Sequence[SeriesKey], series: Sequence[Integers]
) -> tuple[list[SeriesKey], list[Integers]]:
    """Renumbered so that a symbol's series are neighbours, since several may build one."""
    firsts: dict[str, int] = {}
    order = np.argsort([firsts.setdefault(key.symbol, len(firsts)) for key in keys], kind="stable")
    numbers = np.append(np.argsort(order), -1)
    return [keys[at] for at in order.tolist()], [numbers[each] for each in series]


def _consecutive(inputs: Sequence[Input], most_rows: int) -> Iterator[list[Input]]:
    group: list[Input] = []
    rows = 0
    for each in inputs:
        if group and rows + sum(each.rows) > most_rows:
            yield group
            group, rows = [], 0
        group.append(each)
        rows += sum(each.rows)
    yield group


def _parts_fed(inputs: Sequence[Input], starts: Integers) -> list[int]:
    series = np.concatenate([numbers for each in inputs for numbers in each.series])
    parts: list[int] = np.unique(np.searchsorted(starts, series[series >= 0], "right") - 1).tolist()
    return parts
