from contextlib import closing

import numpy as np
import pytest

from streamvol.data.bars import BAR, Bars, by_series
from streamvol.store import spool
from tests.support.series import market


@pytest.mark.parametrize(("least_rows", "groups"), [(1, 5), (70, 3), (1000, 1)])
def test_each_series_comes_back_whole_and_in_its_order(tmp_path, monkeypatch, least_rows, groups):
    monkeypatch.setattr(spool, "_MOST_IN_MEMORY", 1000)
    monkeypatch.setattr(spool, "_SORTED_AT_ONCE", 64)
    bars = market(40, "ABCDE")
    bars = [bars[place] for place in np.random.default_rng(0).permutation(len(bars))]
    with closing(spool.Spool(BAR, tmp_path)) as waiting:
        for start in range(0, len(bars), 7):
            batch = Bars.of(bars[start : start + 7])
            waiting.add(batch.keys, batch.rows)
        found = [list(by_series(waiting.keys, rows)) for rows in waiting.groups(least_rows)]
        assert list(tmp_path.iterdir()) == []
    assert len(found) == groups
    times = [(key, rows["time"].tolist()) for group in found for key, rows in group]
    keys = sorted({bar.key for bar in bars})
    assert sorted(times) == [(key, [bar.time for bar in bars if bar.key == key]) for key in keys]
