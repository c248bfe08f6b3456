"""The last stored results of some series, as a book loads them."""

from collections.abc import Iterable

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.data.layout import ResultLayout
from streamvol.data.results import Results, joined, ranks_from_last
from streamvol.store.revisions import LatestRevisions


def last_results(latest: Results, runs: Iterable[Results], depth: int) -> Results:
    """Give so many results of each series in `latest`, series by series and in the order of time.

    `runs` are the stored results from the newest back. Retention may have left fewer, or none.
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


def _fill_in(results: Results, legacy: np.ndarray) -> None:
    """Give the results of release 0.1 or 0.2 their changes and deviations, from those before."""
    rows, layout = results.rows, results.layout
    rows["change"][legacy], rows["end"][legacy] = np.nan, rows["time"][legacy]
    later = legacy[(legacy > 0) & (rows["series"][legacy - 1] == rows["series"][legacy])]
    rows["change"][later] = np.log(rows["close"][later] / rows["close"][later - 1])
    next_bar = layout.of_books["variance"][layout.book_horizons.index(1)]
    rows["deviation"][later] = np.sqrt(np.nan_to_num(results.values[later - 1, next_bar]))
