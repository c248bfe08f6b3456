import numpy as np
import pytest

from streamvol.data.bars import Bars
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from tests.support.series import expected_results, market

OPTIONS = Options(iterations=500)


@pytest.mark.parametrize("symbols", ["A", "ABCDEFG"])
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_nothing(threads, symbols):
    bars = market(1500, symbols, "5m")
    bars.insert(800, bars[799]._replace(close=bars[799].close * 1.01))
    alone, shared = (Engine(OPTIONS, n).process(Bars.of(bars)).results for n in (1, threads))
    assert alone.rows.tobytes() == shared.rows.tobytes()
    np.testing.assert_array_equal(alone.values, shared.values)


def test_series_do_not_touch_each_other():
    bars = market(40, "AB") + market(40, "A", "1h", seed=1)
    together = expected_results(bars, OPTIONS)
    for key in {bar.key for bar in bars}:
        alone = expected_results([bar for bar in bars if bar.key == key], OPTIONS)
        assert [r for r in together if (r["symbol"], r["interval"]) == key] == alone


def test_a_saved_series_goes_on_in_another_engine_at_another_slot():
    *past, latest = market(700, "A", "5m")[:-20]
    corrected, again = (latest._replace(close=latest.close * by) for by in (1.01, 1.02))
    first, second = Engine(OPTIONS), Engine(OPTIONS)
    first.process(Bars.of([*past, latest, corrected]))
    second.process(Bars.of(market(3, "XY")))
    second.process(Bars.of([latest._replace(close=1.0)]))
    second.adopt(first, [latest.key])
    rest = Bars.of([latest, corrected, again, *market(700, "A", "5m")[-20:]])
    assert second.process(rest).results.messages() == first.process(rest).results.messages()


def test_an_empty_batch_gives_no_results():
    assert Engine(OPTIONS).process(Bars.of([])).results.messages() == []
