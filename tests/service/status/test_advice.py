"""The advice to rename a cold series, which must not be given in vain."""

import pytest

from streamvol.data.bars import SeriesKey
from streamvol.service.status.advice import Advice
from tests.support.series import market
from tests.support.writer import SMALL, Core


def bars_of(symbol, start, stop):
    return [bar._replace(key=SeriesKey(symbol, "1d")) for bar in market(stop, "A")[start:]]


@pytest.mark.parametrize(
    ("live", "imported", "is_advised"),
    [
        ([], ["BTC-USD"], True),
        (["BTC-USD"], [], False),
        (["BTC-USD", "BTC-USDT"], [], False),
        ([], ["BTC-USD", "BTC-USDT"], False),
    ],
    ids=["history under another name", "a live neighbour", "both live", "both have history"],
)
def test_only_a_new_series_is_matched_and_only_with_history(
    tmp_path, caplog, live, imported, is_advised
):
    with Core(tmp_path) as core:
        for symbol in live:
            core.take(bars_of(symbol, 0, 5))
        for symbol in imported:
            core.merge(bars_of(symbol, 0, 5))
        core.store.write_everything()
    with Core(tmp_path) as core:
        core.writer.observers.append(advice := Advice(SMALL))
        advice.start_with(core.store.latest())
        core.take(bars_of("BTC-USDT", 5, 6))
    assert ("it is cold, and BTC-USD has history" in caplog.text) == is_advised
