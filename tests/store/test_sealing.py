"""The archive and the checkpoints are written a little at a time, and a crash may fall anywhere."""

import os
import random
from contextlib import closing
from dataclasses import replace

import pandas as pd
import pytest

from streamvol.data.bars import Bars
from streamvol.engine.options.options import Options, SeriesRule
from streamvol.store import checkpoints, inputs, sealing, unsaved
from tests.support.durable import SMALL, as_dicts, opened, remove, retune, take
from tests.support.series import expected_results, market, roughened

SERIES = 3 * checkpoints.BLOCK + 5
SYMBOLS = [f"S{number}" for number in range(SERIES)]


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(unsaved, "_STEP", 100)
    monkeypatch.setattr(sealing, "BATCH_ROWS", 300)
    monkeypatch.setattr(sealing, "_LEAST_ROWS", 1000)
    for module in (checkpoints, inputs, unsaved):
        monkeypatch.setattr(module, "LEAST_ROUND", 1000)


def kept_up(durable):
    if durable.is_due():
        durable.keep_up()


def test_no_step_saves_every_series_and_a_crash_changes_no_result(tmp_path, monkeypatch):
    bars, chance = roughened(market(45, SYMBOLS), random.Random(0), 1000), random.Random(1)
    written, packed = [], sealing.packed_block
    monkeypatch.setattr(sealing, "packed_block", lambda *a: written.append(a[:2]) or packed(*a))
    durable, results = opened(tmp_path, revise_bars=11), []
    for start in range(0, len(bars), 100):
        results += take(durable, bars[start : start + 100])
        kept_up(durable)
        if chance.random() < 0.1:
            durable.close()
            durable = opened(tmp_path, revise_bars=11)
    assert results == expected_results(bars, SMALL)
    assert {block for block, _ in written} == {0, 1, 2, 3}
    assert pd.Series([position for _, position in written]).value_counts().max() <= 2
    journalled = sum(len(entry.results) for entry in durable.journal.entries(0))
    assert 0 < journalled < len(bars) / 2

    durable.seal()
    durable.close()
    rows = pd.concat(map(pd.read_feather, sorted(tmp_path.glob("archive/*"))))
    assert not rows.duplicated(["symbol", "time", "revision"]).any()
    assert len(rows.drop_duplicates(["symbol", "time"])) == 45 * SERIES


def test_open_bars_are_saved_in_turn_and_a_crash_changes_none(tmp_path):
    options, bars = Options(iterations=100, resample=("5m", "1h")), market(130, SYMBOLS[:30], "1m")

    def build(durable, rows):
        step = durable.inputs.take_live(Bars.of(rows), 0, False)
        durable.record(step.change, step.notes)
        kept_up(durable)
        return as_dicts(step.change[0][1])

    with closing(opened(None, options)) as unbroken:
        durable = opened(tmp_path, options)
        for number, start in enumerate(range(0, len(bars), 70)):
            rows = bars[start : start + 70]
            assert build(durable, rows) == build(unbroken, rows)
            if number % 7 == 6:
                durable.close()
                durable = opened(tmp_path, options)
        assert 0 < len(list(durable.journal.notes_from("parts "))) < number / 2
        assert len(durable.latest()) == 60
        durable.close()


def test_a_rebuild_finds_in_the_journal_what_has_expired_since_the_checkpoint(tmp_path):
    bars = market(60, "AB")
    with closing(opened(tmp_path, retention_days=1, revise_bars=0)) as durable:
        take(durable, bars[:40])
        durable.seal()
        take(durable, bars[40:100])
        durable._sealing.end_file()
        durable._sealing.save()
        for file in tmp_path.glob("archive/*"):
            os.utime(file, (0, 0))
        durable.expire()
    with closing(opened(tmp_path, revise_bars=30)) as durable:
        assert take(durable, bars[100:]) == expected_results(bars, SMALL)[100:]


def test_a_new_series_does_not_lend_its_name_to_results_that_a_removed_one_is_owed(tmp_path):
    gone, sink = market(5, ["GONE"]), "mqtt://broker.example"
    with closing(opened(tmp_path, sinks=[sink])) as durable:
        take(durable, gone)
        remove(durable, gone[0].key)
        durable.seal()
        take(durable, market(5, ["NEW"]))
    with closing(opened(tmp_path, sinks=[sink])) as durable:
        _, owed = durable.news(durable.journal.cursors()[sink], 1000)
        assert as_dicts(owed[0]) == expected_results(gone, SMALL)


def test_frequent_changes_to_one_block_do_not_keep_the_others_from_their_turns(tmp_path):
    bars = market(25, SYMBOLS)
    with closing(opened(tmp_path)) as durable:
        for start in range(0, len(bars), 200):
            take(durable, bars[start : start + 200])
            kept_up(durable)
            rule = SeriesRule(("S0",), {"tick": 1e-6 * (1 + start)})
            retune(durable, replace(SMALL, series=(rule,)))
        journalled = sum(len(entry.results) for entry in durable.journal.entries(0))
    assert journalled < len(bars) / 2
