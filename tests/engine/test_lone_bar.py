"""The short way for a lone bar gives what a batch gives."""

import numpy as np
import pytest

from streamvol.data.bars import Bar, Bars, SeriesKey
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.model.models import HESTON
from tests.support.series import market


def test_a_packed_bar_is_its_row_in_a_batch():
    bar = Bar(SeriesKey("A", "1d"), -5, 1.5, 2.5, 3.5, 0.5, 7.0, 4.0)
    assert bar.packed() == Bars.of([bar]).rows.tobytes()


@pytest.mark.parametrize(
    "settings",
    [{}, {"model": HESTON, "levels": (0.95,), "window": 4}, {"fresh_draws": True}],
    ids=["defaults", "heston", "fresh"],
)
def test_the_results_are_a_batchs_while_the_table_grows(settings):
    options = Options(iterations=50, **settings)
    bars = market(30, "AB") + market(20, "CDEFGHI", "5m") + market(60, "AB")[60:]
    engine, alone = Engine(options), []
    for bar in bars:
        is_known, results = bar.key in engine.slots, engine.append(bar.key, bar.packed())
        assert (results is not None) == is_known
        alone.append(results or engine.process(Bars.of([bar])).results)
    together = Engine(options).process(Bars.of(bars)).results
    assert [each.messages()[0] for each in alone] == together.messages()
    np.testing.assert_array_equal(np.concatenate([each.values for each in alone]), together.values)


def test_a_bar_that_does_not_extend_its_series_changes_nothing():
    *past, latest, following = market(30)
    engine, untouched = (Engine(Options(iterations=50), revise_bars=10) for _ in range(2))
    for each in (engine, untouched):
        each.process(Bars.of([*past, latest]))
    for bar in (latest, past[-3]._replace(close=1.0), following._replace(close=-1.0)):
        assert engine.append(bar.key, bar.packed()) is None
    assert (
        engine.append(following.key, following.packed()).messages()
        == untouched.process(Bars.of([latest, following])).results.messages()
    )
