"""Finding the last results of some series in stored runs, which come from the newest back."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey
from streamvol.data.layout import ResultLayout
from streamvol.data.message import Result
from streamvol.data.periods import ALL_TIME, Period
from streamvol.data.results import Results, joined, ranks_from_last
from streamvol.files.arrays import Integers
from streamvol.store.revisions import LatestRevisions

_MOST_FILES_BACK = 1_000


def recent_messages(runs: Iterator[Results], limit: int, period: Period) -> list[Result]:
    """Give one series' last results in a period, oldest first, each in its last revision."""
    revisions, found = LatestRevisions(), list[Result]()
    for results in islice(runs, 1 + _MOST_FILES_BACK):
        final = results[revisions.among(results)]
        found[:0] = final[period.has(final.rows["time"])][len(found) - limit :].messages()
        is_first = final and (final.rows["seq"][0] == 1 or final.rows["time"][0] <= period.start)
        if len(found) == limit or is_first:
            return found
    if period != ALL_TIME and next(runs, None) is not None:
        raise InputError(
            f"that period reaches past the newest {_MOST_FILES_BACK:,} archive files; "
            "give a later start, or use `streamvol export`"
        )
    return found


def last_results(latest: Results, runs: Iterable[Results], depth: int) -> Results:
    """Give so many results of each series in `latest`, series by series and in the order of time.

    Retention may have left fewer. `latest` has its own keys.
    """
    keys, rows = latest.keys, latest.rows
    slots: dict[SeriesKey, int] = {key: slot for slot, key in enumerate(keys)}
    # The checkpoints' results have every field, even where an earlier release stored the archive's.
    parts, revisions = [latest], LatestRevisions()
    revisions.among(parts[0])
    wanted = np.zeros(len(keys), np.int64)
    wanted[rows["series"]] = np.minimum(rows["seq"], depth) - 1
    is_legacy = [np.zeros(len(rows), bool)]
    for run in runs if wanted.any() else ():
        run = run[revisions.among(run)].under(keys, slots)
        run = run[ranks_from_last(run.rows["series"]) < wanted[run.rows["series"]]]
        parts.append(_in_layout(run, latest.layout))
        is_legacy.append(np.full(len(run), run.layout.is_legacy))
        wanted -= np.bincount(run.rows["series"], minlength=len(keys))
        if not wanted.any():
            break
    found = joined(parts)
    order = np.lexsort((found.rows["time"], found.rows["series"]))
    found = found[order]
    _fill_in(found, np.flatnonzero(np.concatenate(is_legacy)[order]))
    return found


def _in_layout(results: Results, layout: ResultLayout) -> Results:
    """Lay out results that were stored under other horizons or levels. What they lack is NaN."""
    if results.layout is layout:
        return results
    values = np.full((len(results), layout.width), np.nan)
    for name in layout.place.keys() & results.layout.place.keys():
        values[:, layout.place[name]] = results.column(name)
    return Results(results.keys, layout, results.rows, values)


def _fill_in(results: Results, legacy: Integers) -> None:
    """Give the results of release 0.1 or 0.2 their changes and deviations, from those before."""
    rows, layout = results.rows, results.layout
    rows["change"][legacy], rows["end"][legacy] = np.nan, rows["time"][legacy]
    later = legacy[(legacy > 0) & (rows["series"][legacy - 1] == rows["series"][legacy])]
    rows["change"][later] = np.log(rows["close"][later] / rows["close"][later - 1])
    next_bar = layout.of_books["variance"][layout.book_horizons.index(1)]
    rows["deviation"][later] = np.sqrt(np.nan_to_num(results.values[later - 1, next_bar]))
