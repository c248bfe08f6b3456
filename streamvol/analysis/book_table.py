"""A book's history as a flat table."""

import numpy as np
import pyarrow as pa

from streamvol.analysis.book import BookHistory
from streamvol.data.book_message import risk_column
from streamvol.files.arrays import text_array, to_arrow
from streamvol.model.models import Floats

_TIME = pa.timestamp("us", "UTC")


def book_table(history: BookHistory, shares: bool = False) -> pa.Table:
    """Lay a history out as `estimate_book` gives it."""
    panel, rows, layout = history.panel, history.rows, history.panel.options.layout
    columns = {
        "time": to_arrow(history.times, _TIME),
        "end": to_arrow(history.ends, _TIME),
        "status": text_array(["ok", "warming"]).take(to_arrow(rows.is_warming.view(np.int8))),
        "flags": text_array([",".join(rows.flags(row)) for row in range(len(rows.keys))]),
        "gross": _numbers(np.nansum(np.abs(rows.exposures), axis=1)),
        "net": _numbers(np.nansum(rows.exposures, axis=1)),
        "pnl": _numbers(rows.pnl),
        "breach": to_arrow(history.breaches == 1, valid=~np.isnan(history.breaches)),
    }
    losses = {"value_at_risk": rows.value_at_risk, "expected_shortfall": rows.expected_shortfall}
    at_99 = {
        "variance": rows.variance,
        **{name: values[..., 0] for name, values in losses.items()},
        "undiversified_value_at_risk": rows.undiversified,
    }
    for at, h in enumerate(layout.horizons):
        columns |= {risk_column(name, h): _numbers(each[:, at]) for name, each in at_99.items()}
    for at, h in enumerate(layout.horizons):
        for place, level in enumerate(layout.levels, 1):
            for name, values in losses.items():
                columns[risk_column(name, h, level)] = _numbers(values[:, at, place])
    for at, h in enumerate(layout.horizons if shares else ()):
        for member, symbol in enumerate(panel.symbols):
            columns[f"share_h{h}_{symbol}"] = _numbers(rows.shares[:, at, member])
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _numbers(values: Floats) -> pa.Array:
    return to_arrow(values, valid=np.isfinite(values))
