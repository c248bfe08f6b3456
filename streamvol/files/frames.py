"""pandas and Arrow objects to bars."""

from typing import Any

import pyarrow as pa

from streamvol.files.options import ReadOptions
from streamvol.files.prices import Prices, table_prices


def read_frame(data: Any, options: ReadOptions) -> Prices:
    if not isinstance(data, pa.Table):
        frame = data.to_frame("close") if data.ndim == 1 else data
        if frame.index.dtype.kind == "M":
            frame = frame.rename_axis("time").reset_index()
        data = pa.Table.from_pandas(frame)
    return table_prices(data, "series", options)
