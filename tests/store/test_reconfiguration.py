"""New `[[series]]` tables, taken while bars go on."""

import os
from contextlib import closing
from dataclasses import replace

import pytest

from streamvol.common.errors import InputError
from streamvol.engine.options.options import SeriesRule
from tests.support.series import expected_results, market
from tests.support.writer import SMALL, Core

BARS, LATE_COMER = market(100, ["A", "B"], "1h"), market(30, ["A2"], "1h")
CHANGED = replace(SMALL, series=(SeriesRule(("A*",), {"tick": 0.5, "calendar": "24/5"}),))


@pytest.mark.parametrize("crashes", [False, True])
def test_the_series_go_on_as_if_they_had_always_had_them(tmp_path, caplog, crashes):
    meanwhile = [*BARS[150:160], BARS[144]._replace(close=90.0), *LATE_COMER[:20]]
    after = [BARS[144], *BARS[160:], *LATE_COMER[20:]]
    core = Core(tmp_path)
    core.take(BARS[:100])
    core.store.write_everything()
    core.take(BARS[100:150])
    core.reconfigure(CHANGED, lambda: core.take(meanwhile))
    if crashes:
        core.close()
        core = Core(tmp_path, CHANGED)
    with closing(core):
        results = core.take(after, again=True)
    everything = [*BARS[:150], *meanwhile, *after[1:]]
    assert results == expected_results(everything, CHANGED)[-50:]
    assert results != expected_results(everything, SMALL)[-50:]
    assert "rebuilding" not in caplog.text


def test_tables_that_would_lose_bars_change_nothing(tmp_path):
    with Core(tmp_path, retention_days=1) as core:
        core.take(BARS[:100])
        core.store.write_everything()
        os.utime(next(tmp_path.glob("archive/*")), (0, 0))
        core.store.expire()
        with pytest.raises(InputError, match=r"change A 1h.*--rebuild"):
            core.reconfigure(CHANGED)
        core.reconfigure(replace(SMALL, series=(SeriesRule(("C",), {"calendar": "24/5"}),)))
        assert core.take(BARS[100:]) == expected_results(BARS, SMALL)[100:]
