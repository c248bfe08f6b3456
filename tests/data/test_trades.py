"""The stored form of trades, which releases share."""

import math

import msgspec
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamvol.data.bars import PRICE_FIELDS, Bar, Bars, SeriesKey
from streamvol.data.trades import NO_ID, TradeColumns, packed, unpacked
from streamvol.service.flow.clock_guard import SourcedBar
from tests.support.trades import trade


def test_a_trade_is_stored_beside_bars_as_release_0_2_stored_it():
    one = trade("A", 7, 101.5, 3.0, 5 * 2**32 + 9, 6.0)
    bars = Bars.of([Bar(SeriesKey("A", "1m"), 0, 1.0, 2.0, 3.0, 4.0, 5.0), one])
    assert bars.rows[["series", "time", *PRICE_FIELDS]].tolist() == [
        (0, 0, 1.0, 2.0, 3.0, 4.0, 5.0),
        (1, 7, 101.5, 5.0, 9.0, 6.0, 3.0),
    ]
    stored = msgspec.msgpack.encode(SourcedBar("feed", one.as_bar(), 2))
    source, held, since, _ = msgspec.msgpack.decode(stored)
    assert (source, held[:7], since) == ("feed", [["A", "trades"], 7, 101.5, 5, 9, 6.0, 3.0], 2)


@given(st.lists(st.integers(-(2**63), 2**63 - 1)))
def test_every_id_survives_singly_and_in_columns(ids):
    rows = Bars.of(trade("A", 0, 1.0, 2.0, number) for number in ids).rows
    assert unpacked(rows).id.tolist() == ids
    columns = packed(TradeColumns(0, 1.0, 2.0, np.array(ids, np.int64)))
    for name, values in zip(PRICE_FIELDS, columns, strict=True):
        np.testing.assert_array_equal(rows[name], values)


def test_a_file_without_ids_is_stored_with_nan_which_reads_as_no_id():
    stored = dict(zip(PRICE_FIELDS, packed(TradeColumns(0, 1.0, 2.0, None)), strict=True))
    assert math.isnan(stored["open"])
    assert unpacked(Bars.from_columns([], time=[0], **stored).rows).id.tolist() == [NO_ID]
