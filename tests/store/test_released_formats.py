"""State that each released format wrote, which every later version must open whole.

To add the fixture of a new format: python -m tests.store.test_released_formats
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import SECOND
from streamvol.data.times import parse_time
from streamvol.engine.checkpoint import period_for
from streamvol.engine.options.options import Options
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from streamvol.service.status.rejections import Rejections
from streamvol.store.database import FORMAT
from streamvol.store.notes import REJECTIONS
from tests.fixtures.comparison import as_recorded, with_later_fields
from tests.support.building import parts
from tests.support.series import expected_results, market
from tests.support.trades import trade
from tests.support.writer import SMALL, Core, as_dicts

FIXTURES = Path(__file__).parents[1] / "fixtures"
SINK = "mqtt://broker.example"
ARCHIVED, PUBLISHED = 31, 20
BUILDING = Options(iterations=300, resample=("5m",))


def bar_of(result):
    key = SeriesKey(result["symbol"], result["interval"])
    return Bar(key, parse_time(result["time"]), result["close"])


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_state_opens_whole_and_goes_on(tmp_path, version):
    folder = shutil.copytree(FIXTURES / f"state-{version}", tmp_path / "state")
    made = json.loads((folder / "contents.json").read_text())
    made["results"] = list(map(with_later_fields, made["results"]))
    bars = [bar_of(result) for result in made["results"]]

    archive = pd.concat(map(pd.read_feather, sorted(folder.glob("archive/*.arrow"))))
    assert archive.close.tolist() == [bar.close for bar in bars[:ARCHIVED]]
    prices = read_prices([str(folder / "archive")], ReadOptions())
    assert len(prices.bars) == ARCHIVED - 1  # One row is a correction.

    with Core(folder, sinks=[SINK]) as core:
        assert core.store.identity == made["identity"]
        owed, revised = core.owed(SINK), []
        if version == 1:  # Its numbers are not today's, so each latest result is revised.
            today = {bar_of(result).key: result for result in expected_results(bars, SMALL)}
            revised = [result | {"revision": result["revision"] + 1} for result in today.values()]
        assert owed == made["results"][PUBLISHED:] + revised
        for key in {bar.key for bar in bars}:
            final = {r["time"]: r for r in made["results"] + revised if bar_of(r).key == key}
            assert core.recent(key, 100) == [*final.values()]
        rejections = Rejections(())
        rejections.recall(core.store.note(REJECTIONS))
        assert rejections.newest_first()[0]["reason"] == "not_json"

        # A superseded close, then a correction and a new bar of each series.
        assert core.take([bars[ARCHIVED - 2]], again=True) == []
        more = []
        for latest in (bars[ARCHIVED - 1], bars[-1]):
            more += [
                latest._replace(close=99.0),
                latest._replace(time=latest.time + 86_400 * 10**6),
            ]
        wanted = expected_results(bars + more, SMALL)[len(bars) :]
        for correction in wanted[::2]:
            correction["revision"] += bool(revised)
        assert core.take(more) == wanted


def rows_to_build(start, stop):
    """Minutes of one symbol, and three trades a minute of another."""
    minutes = parts("2024-03-08 10:00", "2024-03-08 10:20")[start:stop]
    times = [bar.time + third * 20 * SECOND for bar in minutes for third in range(3)]
    return minutes + [trade("T", time, 1.0 + time % 7, 1.0, time) for time in times]


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_open_bars_that_were_stored_are_finished(tmp_path, version):
    folder = shutil.copytree(FIXTURES / f"open-bars-{version}", tmp_path / "state")
    with Core(folder, BUILDING) as stored, Core(None, BUILDING) as unbroken:
        unbroken.take(rows_to_build(0, 9))
        finished = stored.take(rows_to_build(8, 20))
        assert len(finished) == 5
        assert finished == unbroken.take(rows_to_build(9, 20))
        rest = [
            each.store.latest().rows[["high", "low", "volume"]].tolist()
            for each in (stored, unbroken)
        ]
        assert rest[0] == rest[1]


@pytest.mark.parametrize("rebuild", [False, True])
@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_a_stored_removal_holds_and_a_long_series_can_be_corrected(tmp_path, version, rebuild):
    folder = shutil.copytree(FIXTURES / f"removal-{version}", tmp_path / "state")
    rows = pd.concat(map(pd.read_feather, sorted(folder.glob("archive/*.arrow"))))
    assert set(rows.symbol) == {"KEPT", "GONE"}
    rows = rows[rows.symbol == "KEPT"].assign(time=lambda own: own.time.map(pd.Timestamp.isoformat))
    kept = [bar_of(row) for row in rows.to_dict("records")]
    with Core(folder, rebuild=rebuild) as core:
        assert core.store.series() == {kept[0].key}
        correction = kept[-50]._replace(close=99.0)
        assert core.take([correction]) == expected_results([*kept, correction], SMALL)[-1:]
        assert [result["seq"] for result in core.take(market(1, ["GONE"]))] == [1]


@pytest.mark.parametrize("has_expired", [False, True])
def test_the_series_of_0_2_keep_their_numbers_and_gain_a_backtest(tmp_path, has_expired):
    """Release 0.2 archived and checkpointed 180 bars of each series, and journalled 20 more."""
    folder = shutil.copytree(FIXTURES / "long-2", tmp_path / "state")
    archive = pd.read_feather(file := min(folder.glob("archive/*.arrow")))
    assert len(archive) == 360
    if has_expired:
        file.unlink()
    series = market(200, ["DAILY"]), market(200, ["MINUTES"], "5m")
    with Core(folder) as core:
        assert [each["revision"] for each in as_dicts(core.store.latest())] == [0, 0]
        assert all(each["end"] and each["surprise"] for each in as_dicts(core.store.latest()))
    with Core(folder) as core:
        for bars in series:
            fall = Bar(bars[0].key, 2 * bars[-1].time - bars[-2].time, 0.95 * bars[-1].close)
            (made,), wanted = core.take([fall]), expected_results([*bars, fall], SMALL)
            assert made["breach"]
            # With no earlier bars, the count begins at the checkpoint's older snapshot.
            tested = [each["breach"] for each in wanted[period_for(60) if has_expired else 11 :]]
            counts = {"tests": len(tested), "breaches": sum(tested)}
            last = wanted[-1] | {"backtest": made["backtest"] | counts}
            assert made == as_recorded(last, made, 1e-10)


def make_removal(folder):
    """A series whose checkpoint has a past, and another that was removed."""
    kept, gone = market(period_for(60) + 20, ["KEPT"]), market(5, ["GONE"])
    with Core(folder) as core:
        core.take(kept + gone)
        core.remove("GONE")


def make_open_bars(folder):
    """Bars that are open in a checkpoint, and more of their parts in the journal."""
    with Core(folder, BUILDING) as core:
        core.take(rows_to_build(0, 7))
        core.store.write_everything()
        core.take(rows_to_build(7, 9))


def make_fixture(folder):
    """An archive file, a checkpoint with a corrected bar, a journal, and a sink that is behind."""
    daily, intraday = market(15, ["DAILY"]), market(20, ["BTC/USD"], "5m")
    bars = [*intraday[:15], *daily, daily[-1]._replace(close=101.0), *intraday[15:]]
    folder.mkdir(parents=True)
    with Core(folder, sinks=[SINK]) as core:
        results = core.take(bars[:PUBLISHED]) + core.take(bars[PUBLISHED:ARCHIVED])
        core.store.write_everything()
        results += core.take(bars[ARCHIVED:])
        rejected = [(1.7e9, SINK, "not_json", "the message is empty", "")]
        core.store.save_progress({SINK: PUBLISHED}, [REJECTIONS.set(rejected)])
        contents = {"identity": core.store.identity, "results": results}
    (folder / "contents.json").write_text(json.dumps(contents) + "\n")


if __name__ == "__main__":
    make_fixture(FIXTURES / f"state-{FORMAT}")
    make_open_bars(FIXTURES / f"open-bars-{FORMAT}")
    make_removal(FIXTURES / f"removal-{FORMAT}")
