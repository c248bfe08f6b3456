"""An `Estimator`'s series in plain values, as a pickle holds it. Later releases must open it.

It is the engine's state a few bars back, field by field, and the recent bars. The bars after that
state are run again on opening, which also brings back the latest result and the means to correct
it. Add keys freely; raise `FORMAT` only if an older release could misread them.
"""

import warnings
from dataclasses import astuple
from typing import Any

import numpy as np

from streamvol.api.running import EarlyBar, RunningSeries
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.version import __version__
from streamvol.data.bars import PRICE_FIELDS, SPLIT_FIELD, Records, SeriesKey, as_records
from streamvol.data.results import RESULT
from streamvol.engine.series_state import BACKTEST_FIELDS, GOES_ON_FROM, SeriesState, field_views
from streamvol.engine.step.advance import NUMBERS_VERSION
from streamvol.engine.step.state import SERIES
from streamvol.files.estimation import described_options
from streamvol.model.filter.digest import TUNED_DIGEST
from streamvol.model.models import MODELS, Model

FORMAT = 1

Stored = dict[str, Any]

_BAR = np.dtype(
    [("time", "<i8"), *((name, "<f8") for name in PRICE_FIELDS), ("revision", "<i8"), SPLIT_FIELD]
)


def stored_series(series: RunningSeries) -> Stored:
    model = series.options.model
    return {
        "format": FORMAT,
        "streamvol": __version__,
        "key": tuple(series.key),
        "settings": series.options.describe(),
        "own_model": None if model in MODELS.values() else astuple(model),
        "early": None if series.early is None else [tuple(bar) for bar in series.early],
        "past": _stored_past(series) if series.latest else None,
    }


def opened_series(stored: Stored) -> RunningSeries:
    if stored["format"] > FORMAT:
        raise InputError(
            f"this Estimator was pickled in format {quoted(stored['format'])} by streamvol "
            f"{quoted(stored.get('streamvol'))}, and this streamvol ({__version__}) reads up to "
            f"format {FORMAT}; upgrade streamvol"
        )
    early = None if stored["early"] is None else [EarlyBar(*bar) for bar in stored["early"]]
    options = described_options(
        stored["settings"], stored["own_model"] and Model(*stored["own_model"])
    )
    series = RunningSeries(SeriesKey(*stored["key"]), options, early)
    if stored["past"]:
        _resume(series, stored["past"], stored["streamvol"])
    return series


def _stored_past(series: RunningSeries) -> Stored:
    state, kept = series.engine.export(series.key), series.kept()
    record = np.frombuffer(state.record.ljust(SERIES.itemsize, b"\0"), SERIES)
    return {
        "numbers": NUMBERS_VERSION,
        "constants": TUNED_DIGEST,
        "seq": state.seq,
        "state": _stored_fields(record),
        "returns": state.returns,
        "bars_before": _stored_bars(kept[kept["time"] < state.later["time"][0]]),
        "bars_after": _stored_bars(state.later),
        "versions": state.versions,
    }


def _resume(series: RunningSeries, past: Stored, release: str) -> None:
    before, state = _opened_bars(past["bars_before"]), _opened_state(past)
    bars = np.concatenate([before, state.later])
    is_whole = len(before) == state.seq
    if state.is_foreign:
        warnings.warn(
            f"{' '.join(series.key)} was pickled by streamvol {release}, whose state differs from "
            f"this one's, so it has learned again from {'all its' if is_whole else 'its last'} "
            f"{len(bars):,} bars",
            stacklevel=4,
        )
    if state.needs_earlier_bars and is_whole:
        state = state._replace(seq=0, later=bars)
    series.engine.restore(series.key, state, before)
    series.keep(bars, series.engine.replay([series.key], state.later))


def _opened_state(past: Stored) -> SeriesState:
    record, places = b"", {}
    for name, ((kind, _), data) in past["state"].items():
        places[name] = [len(record), kind, len(data)]
        record += data
    ours = {name: kind for name, (kind, _) in _stored_fields(np.zeros(1, SERIES)).items()}
    theirs = {name: kind for name, (kind, _) in past["state"].items()}
    version: int | None = NUMBERS_VERSION
    if BACKTEST_FIELDS.isdisjoint(theirs):  # As in release 0.2.
        version = GOES_ON_FROM.get(NUMBERS_VERSION)
        ours = {name: kind for name, kind in ours.items() if name in theirs}
    numbers = past["numbers"], past.get("constants", TUNED_DIGEST)  # The key is optional.
    is_foreign = numbers != (version, TUNED_DIGEST) or theirs != ours
    rest = past["returns"], _opened_bars(past["bars_after"]), past["versions"]
    return SeriesState(past["seq"], record, places, *rest, is_foreign=is_foreign)


def _stored_fields(records: Records) -> Stored:
    return {n: ((f.dtype.str, f.shape[1:]), f.tobytes()) for n, f in field_views(records)}


def _stored_bars(rows: Records) -> Stored:
    return {"count": len(rows), "fields": _stored_fields(as_records(rows, _BAR))}


def _opened_bars(stored: Stored) -> Records:
    rows = np.zeros(stored["count"], RESULT)
    for name, ((kind, _), data) in stored["fields"].items():
        if name in (_BAR.names or ()):
            rows[name] = np.frombuffer(data, kind)
    return rows
