"""The splits of parts, in built bars."""

import numpy as np
import pytest

from streamvol.data.bars import Bars
from streamvol.data.results import joined
from streamvol.data.verdicts import Verdict
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from tests.support.building import moment, parts
from tests.support.series import unadjusted, unrevised
from tests.support.writer import Core

NEW_YORK = "America/New_York"
PARTS = [
    bar
    for day in range(4, 9)
    for bar in parts(f"2024-03-0{day} 08:00", f"2024-03-0{day} 18:00", "30m", NEW_YORK)
] + parts("2024-03-11 09:30", "2024-03-11 16:00", "30m", NEW_YORK)
OPTIONS = Options(iterations=1, calendar="XNYS", resample=("1d", "1w"))


def place_of(time):
    return [bar.time for bar in PARTS].index(moment(time, NEW_YORK))


def backfill(bars, options=OPTIONS):
    outcomes = Engine(options, threads=1).backfill([Bars.of(bars)])
    return joined([outcome.results for _, outcome in outcomes])


def of_interval(results, interval):
    return results.of_series({key for key in results.keys if key.interval == interval})


def flagged(results):
    return [f"{m.interval} {m.time:%d}" for m in results.messages() if "split" in m.flags]


@pytest.mark.parametrize("split", [2.0, 0.1])
@pytest.mark.parametrize("time", ["05 17:00", "06 08:00", "06 09:30", "06 12:00"])
def test_a_built_bar_is_in_the_shares_of_its_last_part(time, split):
    adjusted = backfill(PARTS)
    raw = backfill(unadjusted(PARTS, place_of(f"2024-03-{time}"), split))

    assert flagged(raw) == ["1d 06"]  # The first week has no return.
    np.testing.assert_allclose(raw.rows["change"], adjusted.rows["change"], atol=1e-12)
    week, wanted = (of_interval(each, "1w").rows[0] for each in (raw, adjusted))
    assert (week["split"], week["volume"]) == (split, pytest.approx(wanted["volume"] * split))
    for name in ("open", "high", "low", "close"):
        assert week[name] == pytest.approx(wanted[name] / split)


def test_a_split_that_every_part_of_its_day_repeats_counts_once():
    first, last = place_of("2024-03-06 08:00"), place_of("2024-03-06 17:30")
    once = unadjusted(PARTS, first, 2.0)
    repeated = [b._replace(split=2.0) if first <= at <= last else b for at, b in enumerate(once)]
    days = of_interval(backfill(repeated), "1d")

    assert flagged(days) == ["1d 06"]
    np.testing.assert_array_equal(
        days.rows["change"], of_interval(backfill(once), "1d").rows["change"]
    )


@pytest.mark.parametrize("time", ["06 08:00", "06 12:00"])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_split_outlasts_a_correction_and_a_crash_or_comes_later_as_history(
    tmp_path, time, is_late
):
    at = place_of(f"2024-03-{time}")
    raw = unadjusted(PARTS, at, 2.0)
    bare = raw[at]._replace(split=0.0)
    with Core(tmp_path, OPTIONS) as core:
        core.take([*raw[:at], bare if is_late else raw[at]._replace(volume=1.0)])
        core.take([bare])
        core.store.write_everything()
    with Core(tmp_path, OPTIONS) as core:
        core.take(raw[at + 1 :])
        core.merge([raw[at] if is_late else raw[at + 1]])
        for interval, count in (("1d", 6), ("1w", 1)):
            wanted = [each.to_dict() for each in of_interval(backfill(raw), interval).messages()]
            assert unrevised(core.recent(bare.key._replace(interval=interval))) == wanted[:count]


def test_a_split_that_regular_hours_leave_out_is_not_lost_in_silence():
    at = place_of("2024-03-06 08:00")
    engine = Engine(Options(iterations=1, calendar="XNYS", regular_hours=True), threads=1)
    verdicts = engine.process(Bars.of(unadjusted(PARTS, at, 2.0))).verdicts

    assert {int(row): verdicts[row] for row in verdicts.nonzero()[0]} == {at: Verdict.OUTSIDE_HOURS}
