"""New `[[series]]` tables, taken while bars go on."""

import os
from contextlib import closing
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import pytest

from streamvol.common.errors import InputError
from streamvol.engine.options.options import SeriesRule
from streamvol.store import checkpointer, recompute, spool
from streamvol.store.database import CannotWriteError
from tests.support.series import expected_results, market
from tests.support.writer import SMALL, Core

BARS, LATE_COMER = market(100, ["A", "B"], "1h"), market(30, ["A2"], "1h")
MANY = market(150, [f"A{number}" for number in range(70)], "1h")  # Two blocks of a checkpoint.
CHANGED = replace(SMALL, series=(SeriesRule(("A*",), {"tick": 0.5, "calendar": "24/5"}),))


@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize("portion", [1, 1000])
def test_the_series_go_on_as_if_they_had_always_had_them(
    tmp_path, caplog, monkeypatch, crashes, portion
):
    monkeypatch.setattr(recompute, "_PORTION_SERIES", portion)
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


def test_only_a_portion_of_the_series_is_computed_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(recompute, "_PORTION_SERIES", 8)
    monkeypatch.setattr(spool, "_MOST_IN_MEMORY", 1000)
    replay, held = recompute.Engine.replay, []

    def counted_replay(engine, *arguments):
        held.append(len(engine.keys))
        return replay(engine, *arguments)

    with Core(tmp_path) as core:
        core.take(MANY[:-70])
        monkeypatch.setattr(recompute.Engine, "replay", counted_replay)
        core.reconfigure(CHANGED)
        assert max(held) == 8
        assert core.take(MANY[-70:]) == expected_results(MANY, CHANGED)[-70:]


def test_a_crash_between_two_blocks_of_the_commit_leaves_none_of_it(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(recompute, "_PORTION_SERIES", 8)
    packed = checkpointer.packed_block

    def crash_at_the_second(number, *rest):
        if number:
            raise RuntimeError("killed")
        return packed(number, *rest)

    with Core(tmp_path) as core, monkeypatch.context() as patch:
        core.take(MANY[:-70])
        core.store.write_everything()
        patch.setattr(checkpointer, "packed_block", crash_at_the_second)
        with pytest.raises(RuntimeError, match="killed"):
            core.reconfigure(CHANGED)
    with Core(tmp_path) as core:
        assert core.take(MANY[-70:]) == expected_results(MANY, SMALL)[-70:]
    assert "rebuilding" not in caplog.text


def test_a_disk_with_no_room_for_the_portions_changes_nothing(tmp_path, monkeypatch):
    with Core(tmp_path) as core, Path("/dev/full").open("wb", buffering=0) as full:
        core.take(BARS[:100])
        files = [full, BytesIO()]  # For the portions, and then for the bars.
        monkeypatch.setattr(spool, "_scratch_file", lambda _: files.pop(0))
        with pytest.raises(CannotWriteError, match="No space"):
            core.reconfigure(CHANGED)
        assert core.take(BARS[100:]) == expected_results(BARS, SMALL)[100:]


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
