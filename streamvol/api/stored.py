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
from streamvol.data.bars import Records, SeriesKey
from streamvol.data.results import RESULT
from streamvol.engine.engine import Engine
from streamvol.engine.series.fields import SavedField, carry_over, field_views, set_fields
from streamvol.engine.series.snapshots import snapshot_of
from streamvol.engine.series.trail import HELD, snapshot_seqs
from streamvol.engine.step.advance import NUMBERS_VERSION
from streamvol.engine.step.state import SERIES
from streamvol.files.estimation import described_options
from streamvol.model.filter.digest import TUNED_DIGEST
from streamvol.model.models import MODELS, Model

FORMAT = 1

Stored = dict[str, Any]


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
    table = series.engine.table
    slot = table.slots[series.key]
    origin = int(table.heads[slot]["origin"])
    seq, _ = snapshot_seqs(table.count(series.key), origin, table.period)
    snapshot, returns = snapshot_of(table.snapshots, slot, seq)
    state = np.zeros(1, SERIES)
    state.view(np.uint8)[: len(snapshot)] = snapshot
    after, kept = table.held(slot, seq + 1), series.kept()
    return {
        "numbers": NUMBERS_VERSION,
        "constants": TUNED_DIGEST,
        "seq": seq,
        "state": _stored_fields(state),
        "returns": returns.tobytes(),
        "bars_before": _stored_bars(kept[kept["time"] < after["time"][0]]),
        "bars_after": _stored_bars(after),
        "versions": table.versions.save(slot),
    }


def _resume(series: RunningSeries, past: Stored, release: str) -> None:
    table, key, seq, fields = series.engine.table, series.key, past["seq"], past["state"]
    before, after = _opened_bars(past["bars_before"]), _opened_bars(past["bars_after"])
    bars, slot = np.concatenate([before, after]), table.add(key)
    state = table.now[slot : slot + 1]
    layout = {name: kind for name, (kind, _) in _stored_fields(state).items()}
    constants = TUNED_DIGEST  # The key is optional.
    is_same = (past["numbers"], past.get("constants", constants)) == (NUMBERS_VERSION, constants)
    if not is_same or layout != {n: f[0] for n, f in fields.items()}:
        is_whole = len(before) == seq
        warnings.warn(
            f"{' '.join(key)} was pickled by streamvol {release}, whose state differs from this "
            f"one's, so it has learned again from {'all its' if is_whole else 'its last'} "
            f"{len(bars):,} bars",
            stacklevel=4,
        )
        if is_whole:
            seq, after = 0, bars
        else:
            relearning = Engine(series.options, threads=1)
            place = relearning.table.add(key)
            relearning.replay([key], before)
            state[:] = relearning.table.now[place : place + 1]
            carry_over(state, _opened_fields(fields))
    elif seq:
        set_fields(state, _opened_fields(fields))
    if seq:
        table.returns[slot] = np.frombuffer(past["returns"], "<f8")
        table.begin_at(slot, seq)
    table.versions.load(slot, past["versions"])
    series.keep(bars, series.engine.replay([key], after))


def _stored_fields(records: Records) -> Stored:
    return {n: ((f.dtype.str, f.shape[1:]), f.tobytes()) for n, f in field_views(records)}


def _opened_fields(stored: Stored) -> dict[str, SavedField]:
    return {name: SavedField(kind, data) for name, ((kind, _), data) in stored.items()}


def _stored_bars(rows: Records) -> Stored:
    return {"count": len(rows), "fields": _stored_fields(rows[list(HELD.names or ())])}


def _opened_bars(stored: Stored) -> Records:
    rows = np.zeros(stored["count"], RESULT)
    set_fields(rows, _opened_fields(stored["fields"]))
    return rows
