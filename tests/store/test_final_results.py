"""`read_state` gives each bar's final result, now and as it was at any past time."""

import json
import os
import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from unittest import mock

import pandas as pd
import pytest
from hypothesis.stateful import invariant
from pandas.testing import assert_frame_equal

from streamvol import InputError, StreamvolError, estimate, read_state
from streamvol.data.bars import format_time, to_datetime
from streamvol.data.periods import period_between
from streamvol.store import final_results, lookup, recompute
from streamvol.store.database import FORMAT, Database
from streamvol.store.final_results import FinalResults, Selection
from tests.store.test_any_order import MARKETS, AnyOrder
from tests.store.test_damage_files import cut_short, empty
from tests.store.test_released_formats import FIXTURES
from tests.support.machines import CrashError, machine_settings
from tests.support.series import as_message, market
from tests.support.writer import SMALL, Core

BARS = market(100, "AB")
A, B = BARS[0::2], BARS[1::2]


def now():
    return datetime.now(UTC)


def essentials(rows):
    """List what tells results apart, of a frame or of published results."""
    if not isinstance(rows, pd.DataFrame):
        flat = [each | {"filter_sigma": each["filter"]["sigma"]} for each in rows]
    else:
        times = rows.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ")
        flat = rows.astype(object).where(rows.notna(), None).assign(time=times).to_dict("records")
    names = "symbol", "interval", "time", "seq", "revision", "close", "filter_sigma"
    return [tuple(each[name] for name in names) for each in flat]


def assert_is_a_backfill(rows, bars):
    wanted = estimate(pd.DataFrame(map(as_message, bars)), iterations=SMALL.iterations)
    by_bar = [each.sort_values(["symbol", "time"], ignore_index=True) for each in (rows, wanted)]
    assert_frame_equal(by_bar[0][wanted.columns], by_bar[1], check_exact=True)


@pytest.fixture
def core(tmp_path):
    """Three archive files of 30 bars a series, and 10 more bars of each in the journal."""
    with Core(tmp_path / "state") as core:
        for start in (0, 60, 120):
            core.take(BARS[start : start + 60])
            core.store.write_everything()
        core.take(BARS[180:])
        yield core


@pytest.fixture
def state(core):
    return core.store.folder


@pytest.fixture
def files(state):
    return sorted(state.glob("archive/*.arrow"))


def test_the_archive_and_the_journal_give_a_backfill_of_the_final_bars(core, state):
    corrected = A[80]._replace(close=50.0)
    core.take([corrected])
    rows = read_state(state)
    assert_is_a_backfill(rows, [*A[:80], corrected, *A[81:], *B])
    assert rows[rows.symbol == "A"].revision.tolist() == [0] * 80 + [1] * 20
    assert rows.attrs["read"] == "200 results of 2 series"


def test_a_row_keeps_its_time_of_storing_through_a_crash_and_into_the_archive(tmp_path):
    with Core(tmp_path) as core:
        moments = [now()]
        for bar in A[:3]:
            core.take([bar])
            moments.append(now())
        rows = read_state(tmp_path)
    assert ((moments[:-1] <= rows.published_at) & (rows.published_at <= moments[1:])).all()
    with Core(tmp_path) as core:
        core.store.write_everything()
    assert pd.read_feather(*tmp_path.glob("archive/*")).published_at.equals(rows.published_at)
    assert len(read_state(tmp_path, as_of=rows.published_at[1])) == 2
    assert read_state(tmp_path, as_of=moments[0]).dtypes.equals(rows.dtypes)


def test_a_removed_series_is_left_out_but_was_known_before(core, state):
    before, moment = read_state(state), now()
    core.remove("A")
    assert set(read_state(state).symbol) == {"B"}
    with pytest.raises(InputError, match="has no series of 'A'"):
        read_state(state, symbol="A")
    assert len(read_state(state, symbol="A", as_of=moment, latest=True)) == 1

    successor = market(110, seed=5)[105:]
    core.take(successor)
    assert_is_a_backfill(read_state(state, symbol="A"), successor)
    assert_frame_equal(read_state(state, as_of=moment), before)


def test_a_recomputation_counts_from_the_moment_when_it_was_adopted(tmp_path, monkeypatch):
    monkeypatch.setattr(recompute, "_REPLAY_ROWS", 32)
    bars, seen = market(300), []

    def while_its_files_wait():
        seen.append((read_state(tmp_path), now()))

    replaced = bars[2]._replace(close=50.0)
    with Core(tmp_path) as core:
        core.take(bars)
        core.merge([replaced], while_its_files_wait, replace=True)
    ((before, moment),) = seen
    assert_is_a_backfill(before, bars)
    assert_frame_equal(read_state(tmp_path, as_of=moment), before)
    after = read_state(tmp_path)
    assert_is_a_backfill(after, [*bars[:2], replaced, *bars[3:]])
    assert (after.published_at[2:] > moment).all()


def test_files_of_a_change_that_was_never_committed_do_not_count(core, state, files):
    with (
        mock.patch.object(core.store._journal, "checkpointing", side_effect=CrashError),
        suppress(CrashError),
    ):
        core.remove("A")
    left = sorted(state.glob("archive/*.arrow"))
    assert len(left) == len(files) + 2
    assert_is_a_backfill(read_state(state), BARS)
    assert sorted(state.glob("archive/*.arrow")) == left


def test_a_file_that_is_made_as_the_reader_starts_loses_no_row(core, state, monkeypatch):
    renew, changes = Database.renew_snapshot, [core.store.write_everything]

    def archive_and_renew(database):
        while changes:
            changes.pop()()
        renew(database)

    monkeypatch.setattr(Database, "renew_snapshot", archive_and_renew)
    assert_is_a_backfill(read_state(state), BARS)


def test_the_file_that_the_daemon_is_writing_is_left_alone(state):
    (draft := state / "archive" / ".0123.tmp").touch()
    read_state(state)
    assert draft.exists()


def test_rows_made_under_other_settings_share_one_schema(core, state):
    before = read_state(state, symbol="A")
    core.close()
    with Core(state, replace(SMALL, horizons=(1, 7), levels=(0.95,))) as again:
        again.take(market(101)[100:])
        rows = read_state(state, symbol="A")
        assert "sigma_h20" not in read_state(state, latest=True)
    assert_frame_equal(rows[before.columns][:99], before[:99])
    for name in ("filter_variance_h7", "filter_value_at_risk_h1_short_95"):
        assert rows[name].notna().tolist() == [False] * 99 + [True] * 2
    assert rows.sigma_h20[99:].isna().all()


def test_a_period_includes_its_ends_and_a_date_its_whole_day(tmp_path):
    with Core(tmp_path) as core:
        core.take(market(72, "AB", "1h") + market(3, "A"))
    assert format_time(A[0].time) == "1997-05-19T00:00:00Z"

    def hours(**period):
        rows = read_state(tmp_path, symbol=["A"], interval="60m", **period)
        return (rows.seq - 1).tolist()

    assert hours(start="1997-05-20", end=date(1997, 5, 20)) == [*range(24, 48)]
    assert hours(end=pd.Timestamp("1997-05-18 22:00", tz="America/New_York")) == [0, 1, 2]
    assert hours(end="1997-05-19", latest=True) == [23]
    assert hours(start="2001-01-01") == []
    latest = read_state(tmp_path, latest=True)
    assert (latest.symbol + latest.interval).tolist() == ["A1d", "A1h", "B1h"]


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"symbol": "a"}, "no series of 'a'; did you mean 'A'"),
        ({"symbol": ["A", "Z"], "as_of": "2020-01-01"}, "no series of 'Z'"),
        ({"symbol": 5}, "symbol must be text"),
        ({"symbol": "A", "interval": "1h"}, "has 'A' at 1d, and not 1h"),
        ({"interval": "1h"}, "no series at 1h"),
        ({"interval": "soon"}, "interval 'soon'"),
        ({"start": 2024}, "start 2024 is not a date"),
        ({"as_of": pd.NaT}, "as_of NaT is not a date"),
        ({"start": "2024-02-01", "end": "2024-01-31"}, "end '2024-01-31' is before start"),
        ({"latest": "no"}, "latest must be True or False"),
        ({"asof": "2024-01-01"}, "did you mean 'as_of'"),
    ],
)
def test_a_wrong_question_is_refused(tmp_path, keywords, complaint):
    with pytest.raises(InputError, match=complaint):
        read_state(_small_folder(tmp_path), **keywords)


def _small_folder(folder):
    with Core(folder) as core:
        core.take(BARS[:4])
    return folder


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("which", [1, 2])
@pytest.mark.parametrize("spoil", [flip_a_bit, cut_short, empty, os.unlink])
def test_a_damaged_file_is_named_if_it_is_needed(state, files, spoil, which):
    spoil(files[which])
    with pytest.raises(InputError, match=files[which].name):
        read_state(state)
    assert len(read_state(state, latest=True)) == 2
    assert len(read_state(state, start=to_datetime(A[90].time))) == 20


@pytest.mark.parametrize(
    ("name", "spoilt"), [(b"interval", b"intervam"), (b"sigma_h5", b"sigma_h7"), (b"high", b"open")]
)
def test_a_spoilt_column_is_named_in_a_file_that_has_no_checksum(tmp_path, name, spoilt):
    folder = shutil.copytree(FIXTURES / "state-2", tmp_path / "state")
    (file,) = folder.glob("archive/*.arrow")
    file.write_bytes(file.read_bytes().replace(name, spoilt))
    with pytest.raises(InputError, match=f"{file.name} cannot be read .its column"):
        read_state(folder)


def test_a_missing_archive_or_part_of_the_journal_is_named(core, state):
    core.take(market(101)[100:])
    core.close()
    with closing(sqlite3.connect(state / "state.db")) as database, database:
        database.execute("DELETE FROM journal WHERE stop = 200")
    with pytest.raises(InputError, match="part of the journal is missing"):
        read_state(state)
    shutil.rmtree(state / "archive")
    with pytest.raises(InputError, match="archive is missing"):
        read_state(state)


def test_expiry_is_told_and_a_quiet_series_keeps_its_latest_result(core, state):
    core.store.write_everything()
    wanted = essentials(read_state(state, symbol="B", latest=True))
    for file in state.glob("archive/*.arrow"):
        file.unlink()
    core.take(market(101)[100:])
    assert read_state(state).attrs["read"] == (
        "1 result of 1 series; the archive's oldest files have expired"
    )
    latest = read_state(state, latest=True)
    assert (latest.seq[0], essentials(latest[1:])) == (101, wanted)


def test_a_file_that_expires_between_the_passes_leaves_no_hole(state, files):
    results = FinalResults(state, Selection())
    files[0].unlink()
    with pytest.raises(StreamvolError, match=f"{files[0].name} expired .* try again"):
        list(results.tables())


def test_short_files_are_joined_and_a_long_archive_is_not(state, monkeypatch):
    monkeypatch.setattr(final_results, "_ENOUGH_ROWS", 100)
    assert [len(table) for table in FinalResults(state, Selection()).tables()] == [120, 80]


def test_a_database_that_is_older_than_the_archive_hides_no_series(tmp_path):
    state = _small_folder(tmp_path / "state")
    older = (state / "state.db").read_bytes()
    with Core(state) as core:
        core.take(market(2, "C"))
        core.store.write_everything()
        core.take(BARS[4:6])
        core.store.write_everything()
    (state / "state.db").write_bytes(older)
    assert read_state(state, latest=True).seq.tolist() == [3, 3, 2]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_each_format_is_read_as_it_lies_and_after_an_upgrade(tmp_path, version):
    folder = shutil.copytree(FIXTURES / f"state-{version}", tmp_path / "state")
    published = json.loads((folder / "contents.json").read_text())["results"]
    final = {(each["symbol"], each["time"]): each for each in published}
    database = (folder / "state.db").read_bytes()
    rows, moment = read_state(folder), now()
    assert essentials(rows) == essentials(final.values())
    assert (folder / "state.db").read_bytes() == database
    if version < 3:
        assert rows[["published_at", "end"]].isna().all(axis=None)
        assert_frame_equal(read_state(folder, as_of="1900-01-01"), rows)
    with Core(folder) as core:
        core.take(market(1, ["NEW"]))
        core.store.write_everything()
    assert essentials(read_state(folder, as_of=moment)) == essentials(rows)


@pytest.mark.parametrize("name", ["removal-2", "release-0.2/state"])
def test_a_removal_by_an_earlier_release_holds_at_any_time(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "state")
    rows = read_state(folder)
    assert len(rows)
    assert not {"GONE", "REMOVED"} & set(rows.symbol)
    assert_frame_equal(read_state(folder, as_of="1900-01-01"), rows)


def test_the_daemon_gives_a_period_or_says_that_it_is_too_far_back(core, monkeypatch):
    def seqs(first, last, limit=100):
        period = period_between(*(format_time(A[at].time) for at in (first, last)))
        return [result.seq for result in core.store.recent(A[0].key, limit, period)]

    assert seqs(25, 94) == [*range(26, 96)]
    assert seqs(0, 40, limit=2) == [40, 41]
    monkeypatch.setattr(lookup, "_MOST_FILES_BACK", 1)
    assert seqs(60, 61) == [61, 62]
    with pytest.raises(InputError, match="past the newest 1 archive files"):
        seqs(59, 61)


class ReadAtEveryStep(AnyOrder):
    """Whatever happens to a store, the reader agrees with it, and the past does not change."""

    def __init__(self):
        super().__init__()
        self.seen = []

    @invariant()
    def the_reader_has_what_the_store_has(self):
        rows, served = read_state(self.folder), [self.core.recent(m[0].key) for m in MARKETS]
        for symbol, results in zip("AB", served, strict=True):
            assert essentials(rows[rows.symbol == symbol]) == essentials(results)
        latest = [each.to_dict() for each in self.core.store.latest().messages()]
        assert essentials(read_state(self.folder, latest=True)) == sorted(essentials(latest))
        if not self.has_expired:
            self.seen.append((now(), rows))
            moment, then = self.seen[len(self.seen) // 2]
            # The latest settings may add columns, which these rows do not have.
            again = read_state(self.folder, as_of=moment).dropna(axis=1, how="all")
            assert set(again) == set(then.dropna(axis=1, how="all"))
            assert again.equals(then[again.columns])
            last = then.drop_duplicates("symbol", keep="last").sort_values("symbol")
            found = read_state(self.folder, as_of=moment, latest=True)
            assert essentials(found) == essentials(last)


TestReadAtEveryStep = ReadAtEveryStep.TestCase
TestReadAtEveryStep.settings = machine_settings(examples=4, steps=20)
