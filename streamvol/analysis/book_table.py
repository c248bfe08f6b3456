"""A book's history as a flat table."""

import numpy as np
import pyarrow as pa

from streamvol.analysis.book import BookHistory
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
    for at, h in enumerate(layout.horizons):
        columns[f"variance_h{h}"] = _numbers(rows.variance[:, at])
        columns[f"value_at_risk_h{h}"] = _numbers(rows.value_at_risk[:, at, 0])
        columns[f"expected_shortfall_h{h}"] = _numbers(rows.expected_shortfall[:, at, 0])
        columns[f"undiversified_value_at_risk_h{h}"] = _numbers(rows.undiversified[:, at])
    for at, h in enumerate(layout.horizons):
        for place, level in enumerate(layout.levels, 1):
            ending = f"h{h}_{100 * level:g}".replace(".", "_")
            columns[f"value_at_risk_{ending}"] = _numbers(rows.value_at_risk[:, at, place])
            columns[f"expected_shortfall_{ending}"] = _numbers(
                rows.expected_shortfall[:, at, place]
            )
    for at, h in enumerate(layout.horizons if shares else ()):
        for member, symbol in enumerate(panel.symbols):
            columns[f"share_h{h}_{symbol}"] = _numbers(rows.shares[:, at, member])
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _numbers(values: Floats) -> pa.Array:
    return to_arrow(values, valid=np.isfinite(values))
