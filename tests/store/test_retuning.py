"""New `[[series]]` tables, taken while bars go on."""

import os
from contextlib import closing
from dataclasses import replace

import pytest

from streamvol.common.errors import InputError
from streamvol.engine.options.options import SeriesRule
from tests.support.durable import SMALL, opened, retune, take
from tests.support.series import expected_results, market

BARS, LATE_COMER = market(100, ["A", "B"], "1h"), market(30, ["A2"], "1h")
CHANGED = replace(SMALL, series=(SeriesRule(("A*",), {"tick": 0.5, "calendar": "24/5"}),))


@pytest.mark.parametrize("crashes", [False, True])
def test_the_series_go_on_as_if_they_had_always_had_them(tmp_path, caplog, crashes):
    meanwhile = [*BARS[150:160], BARS[144]._replace(close=90.0), *LATE_COMER[:20]]
    after = [BARS[144], *BARS[160:], *LATE_COMER[20:]]
    durable = opened(tmp_path)
    take(durable, BARS[:100])
    durable.seal()
    take(durable, BARS[100:150])
    retune(durable, CHANGED, lambda: take(durable, meanwhile))
    if crashes:
        durable.close()
        durable = opened(tmp_path, CHANGED)
    with closing(durable):
        results = take(durable, after)
    everything = [*BARS[:150], *meanwhile, *after]
    assert results == expected_results(everything, CHANGED)[-50:]
    assert results != expected_results(everything, SMALL)[-50:]
    assert "rebuilding" not in caplog.text


def test_tables_that_would_lose_bars_change_nothing(tmp_path):
    with closing(opened(tmp_path, retention_days=1)) as durable:
        take(durable, BARS[:100])
        durable.seal()
        os.utime(next(tmp_path.glob("archive/*")), (0, 0))
        durable.expire()
        with pytest.raises(InputError, match=r"change A 1h.*--rebuild"):
            retune(durable, CHANGED)
        retune(durable, replace(SMALL, series=(SeriesRule(("C",), {"calendar": "24/5"}),)))
        assert take(durable, BARS[100:]) == expected_results(BARS, SMALL)[100:]
