"""A split lasts through all that the state folder does."""

import pandas as pd
import pytest

from streamvol.engine.options.options import Options
from tests.support.series import expected_results, market, unadjusted, unrevised
from tests.support.writer import SMALL, Core

BARS = unadjusted(market(330), 150, 1.5)
KEY = BARS[0].key


def assert_has(core, bars, options=SMALL):
    assert unrevised(core.recent(KEY)) == expected_results(bars, options)


@pytest.mark.parametrize("is_checkpointed", [False, True])
@pytest.mark.parametrize("revise_bars", [60, 90])
def test_a_rewind_after_a_crash_finds_the_split(tmp_path, is_checkpointed, revise_bars):
    with Core(tmp_path) as core:
        core.take([*BARS[:140], *BARS[141:160]])
        if is_checkpointed:
            core.store.write_everything()
    with Core(tmp_path, revise_bars=revise_bars) as core:
        core.take([BARS[140]])
        assert_has(core, BARS[:160])


def test_the_archive_has_the_split_for_recomputations_and_rebuilds(tmp_path):
    with Core(tmp_path) as core:
        core.take(BARS[20:])
        core.store.write_everything()
        archived = pd.concat(map(pd.read_feather, tmp_path.glob("archive/*.arrow")))
        assert archived.dropna(subset="split")[["split", "flags"]].values.tolist() == [
            [1.5, "split"]
        ]
        core.merge(BARS[:20])
        assert_has(core, BARS)
    other = Options(iterations=200)
    with Core(tmp_path, other, rebuild=True) as core:
        assert unrevised(core.recent(KEY, 1)) == expected_results(BARS, other)[-1:]


def test_a_replacement_gives_an_old_bar_its_split(tmp_path):
    with Core(tmp_path) as core:
        core.take([bar._replace(split=0.0) for bar in BARS])
        core.merge([BARS[150]], replace=True)
        assert_has(core, BARS)
