import math

import msgspec
import numpy as np
import pytest

from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, SeriesKey
from streamvol.data.layout import layout_for
from streamvol.data.results import BREACH, CHECKED, GAP, OVERLAP, RESULT, WARMING, Results
from streamvol.service.publish.encoding import outgoing

KEYS = [SeriesKey(symbol, "1m") for symbol in ("A", 'a,"b"\\', "%b <1> é")]


@pytest.mark.parametrize(
    "layout",
    [layout_for((1,)), layout_for((20, 1, 5), (0.95, 0.975)), layout_for((1, 5), is_legacy=True)],
)
def test_the_bytes_are_those_of_the_messages(layout):
    chance, rows = np.random.default_rng(0), np.zeros(600, RESULT)
    shape = len(rows), layout.width
    values = chance.standard_normal(shape) * 10.0 ** chance.integers(-30, 30, shape)
    values[:5, 1] = math.nan, math.inf, -0.0, 5e-324, 3.0
    rows["series"] = chance.integers(len(KEYS), size=len(rows))
    rows["time"] = chance.choice([EARLIEST_TIME, -1, 0, 1_700_000_000_250_000, LATEST_TIME], 600)
    rows["close"], rows["seq"], rows["revision"] = values[:, 0], range(600), range(600, 0, -1)
    rows["flags"][5:] = chance.choice([0, WARMING, WARMING | GAP, GAP | OVERLAP | BREACH], 595)
    rows["flags"][::2] |= CHECKED
    rows["end"], rows["change"], rows["surprise"] = rows["time"][::-1], values[:, 1], values[:, 2]
    rows["tests"], rows["breaches"] = chance.integers(20, 251, 600), chance.integers(12, size=600)
    results = Results(KEYS, layout, rows, values)

    assert outgoing(results) == [
        ((each.symbol, each.interval), time, each.revision, msgspec.json.encode(each))
        for each, time in zip(results.messages(), rows["time"], strict=True)
    ]
    assert outgoing(results[:0]) == []
