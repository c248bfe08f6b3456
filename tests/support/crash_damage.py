"""Finding what crashes lost or changed, by checks that hold whenever the crashes fell."""

from streamvol.data.bars import Bar, SeriesKey
from tests.support.crash_load import PLAIN
from tests.support.final_bars import (
    BAR_KEY,
    ITERATIONS,
    RESULT_COLUMNS,
    as_rows,
    differences,
    last_versions,
)
from tests.support.series import expected_results, identity


def find_damage(load, published, served, archived):
    """Describe the faults of each kind.

    `published` has what a subscriber got, in order, and `served` is `/api/series` at the end.
    """
    distinct, conflicts = {}, []
    for result in published:
        if distinct.setdefault(identity(result), result) != result:
            conflicts.append(_name(result))
    results, backfill = list(distinct.values()), load.backfill()
    final = last_versions(archived[archived.time < load.end])
    return {
        "bars with no result": _unpublished(load, results),
        "identities with two results": conflicts,
        "results that went backwards": _backwards(results),
        "results unlike an unbroken run's": _unlike_unbroken_run(load, distinct),
        "published results not archived exactly once": _not_archived(results, archived),
        "archived bars unlike a backfill's": differences(final, backfill),
        "latest results unlike a backfill's": _wrong_latest(load, results, served, backfill),
    }


def _name(result):
    return "{} {} at {}, revision {}".format(*identity(result))


def _unpublished(load, results):
    arrived = set(as_rows(results)[BAR_KEY].itertuples(index=False, name=None))
    return ["{} {} at {}".format(*bar) for bar in sorted(load.bars_to_publish() - arrived)]


def _backwards(results):
    """Name the results that first came after a later one of their series."""
    furthest, faults = {}, []
    for result in results:
        series, place = identity(result)[:2], identity(result)[2:]
        if place < furthest.get(series, place):
            faults.append(_name(result))
        furthest[series] = max(place, furthest.get(series, place))
    return faults


def _unlike_unbroken_run(load, distinct):
    """Compare every revision of the series that neither a timer nor an import can revise."""
    bars = [
        Bar(
            SeriesKey(r.symbol, "1m"),
            r.time.value // 1000,
            r.close,
            r.open,
            r.high,
            r.low,
            r.volume,
        )
        for symbol in PLAIN.symbols
        for r in load.sent[symbol].itertuples()
    ]
    wanted = {identity(result): result for result in expected_results(bars, iterations=ITERATIONS)}
    found = {key: result for key, result in distinct.items() if key[0] in PLAIN.symbols}
    either = wanted | found
    return [_name(either[key]) for key in sorted(either) if wanted.get(key) != found.get(key)]


def _not_archived(results, archived):
    rows = as_rows(results).assign(revision=[result["revision"] for result in results])
    columns = [*RESULT_COLUMNS, "revision"]
    copies = rows.reset_index().merge(archived[columns], on=columns)["index"].value_counts()
    return [_name(result) for place, result in enumerate(results) if copies.get(place) != 1]


def _wrong_latest(load, results, served, backfill):
    """Check the last results that were published and served.

    The bars at `load.end` are left out, since only a timer gives them.
    """
    wanted = backfill.groupby(["symbol", "interval"]).tail(1)
    rows = as_rows(results)
    published = rows[rows.time < load.end].groupby(["symbol", "interval"]).tail(1)
    seen = {identity(result): result for result in results}
    return [
        *differences(published, wanted),
        *(
            f"{_name(r)} is served and was not published"
            for r in served
            if seen.get(identity(r)) != r
        ),
    ]
