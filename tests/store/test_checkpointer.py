"""The archive and the checkpoints are written a little at a time, and a crash may fall anywhere."""

import os
import random
from dataclasses import replace

import pandas as pd
import pytest

from streamvol.engine.options.options import Options, SeriesRule
from streamvol.store import budget, checkpointer, checkpoints, open_bars
from streamvol.store.notes import PARTS
from tests.support.series import expected_results, market, roughened
from tests.support.writer import SMALL, Core

SERIES = 3 * checkpoints.BLOCK + 5
SYMBOLS = [f"S{number}" for number in range(SERIES)]


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(budget, "_STEP", 100)
    monkeypatch.setattr(checkpointer, "BATCH_ROWS", 300)
    monkeypatch.setattr(checkpointer, "_LEAST_ROWS", 1000)
    for module in (checkpoints, open_bars, budget):
        monkeypatch.setattr(module, "LEAST_ROUND", 1000)


def test_no_step_saves_every_series_and_a_crash_changes_no_result(tmp_path, monkeypatch):
    bars, chance = roughened(market(45, SYMBOLS), random.Random(0), 1000), random.Random(1)
    written, packed = [], checkpointer.packed_block
    monkeypatch.setattr(
        checkpointer, "packed_block", lambda *a: written.append(a[:2]) or packed(*a)
    )
    core, results = Core(tmp_path, revise_bars=11), []
    for start in range(0, len(bars), 100):
        results += core.take(bars[start : start + 100])
        if chance.random() < 0.1:
            core.close()
            core = Core(tmp_path, revise_bars=11)
    assert results == expected_results(bars, SMALL)
    assert {block for block, _ in written} == {0, 1, 2, 3}
    assert pd.Series([position for _, position in written]).value_counts().max() <= 2
    journalled = sum(len(entry.results) for entry in core.store._journal.entries(0))
    assert 0 < journalled < len(bars) / 2

    core.store.write_everything()
    core.close()
    rows = pd.concat(map(pd.read_feather, sorted(tmp_path.glob("archive/*"))))
    assert not rows.duplicated(["symbol", "time", "revision"]).any()
    assert len(rows.drop_duplicates(["symbol", "time"])) == 45 * SERIES


def test_open_bars_are_saved_in_turn_and_a_crash_changes_none(tmp_path):
    options, bars = Options(iterations=100, resample=("5m", "1h")), market(130, SYMBOLS[:30], "1m")

    with Core(None, options) as unbroken:
        core = Core(tmp_path, options)
        for number, start in enumerate(range(0, len(bars), 70)):
            rows = bars[start : start + 70]
            assert core.take(rows) == unbroken.take(rows)
            if number % 7 == 6:
                core.close()
                core = Core(tmp_path, options)
        assert 0 < len(list(core.store.notes(PARTS))) < number / 2
        assert len(core.store.latest()) == 60
        core.close()


def test_a_rebuild_finds_in_the_journal_what_has_expired_since_the_checkpoint(tmp_path):
    bars = market(60, "AB")
    with Core(tmp_path, retention_days=1, revise_bars=0) as core:
        core.take(bars[:40])
        core.store.write_everything()
        core.take(bars[40:100])
        core.store._checkpointer.end_file()
        core.store._checkpointer.checkpoint()
        for file in tmp_path.glob("archive/*"):
            os.utime(file, (0, 0))
        core.store.expire()
    with Core(tmp_path, revise_bars=30) as core:
        assert core.take(bars[100:]) == expected_results(bars, SMALL)[100:]


def test_a_new_series_does_not_lend_its_name_to_results_that_a_removed_one_is_owed(tmp_path):
    gone, sink = market(5, ["GONE"]), "mqtt://broker.example"
    with Core(tmp_path, sinks=[sink]) as core:
        core.take(gone)
        core.remove("GONE")
        core.store.write_everything()
        core.take(market(5, ["NEW"]))
    with Core(tmp_path, sinks=[sink]) as core:
        assert core.owed(sink)[:5] == expected_results(gone, SMALL)


def test_frequent_changes_to_one_block_do_not_keep_the_others_from_their_turns(tmp_path):
    bars = market(25, SYMBOLS)
    with Core(tmp_path) as core:
        for start in range(0, len(bars), 200):
            core.take(bars[start : start + 200])
            rule = SeriesRule(("S0",), {"tick": 1e-6 * (1 + start)})
            core.reconfigure(replace(SMALL, series=(rule,)))
        journalled = sum(len(entry.results) for entry in core.store._journal.entries(0))
    assert journalled < len(bars) / 2
