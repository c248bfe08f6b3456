"""Archive files that are spoilt, cut short or missing are named, and nothing is made from them."""

import asyncio
import gzip
import io
import os
import shutil
import struct
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

from streamvol.cli.main import main
from streamvol.common.errors import InputError
from streamvol.files.results.checksums import fault_of_contents
from streamvol.store import damage, segments
from streamvol.store.drafts import Draft, DraftFiles
from tests.support.daemon import Daemon
from tests.support.series import as_json, market, write_csv
from tests.support.waiting import eventually
from tests.support.writer import Core

BARS = market(410)
KEY = BARS[0].key


@pytest.fixture
def state(tmp_path):
    """Three archive files, of the bars from 100 to 400."""
    with Core(tmp_path / "state") as core:
        for start in (100, 200, 300):
            core.take(BARS[start : start + 100])
            core.store.write_everything()
    return tmp_path / "state"


@pytest.fixture
def files(state):
    return sorted(state.glob("archive/*"))


@pytest.fixture
def refusal(capsys):
    def run(*words, status=2):
        assert main(list(map(str, words))) == status
        return capsys.readouterr().err

    return run


def flip_a_close(path, close=BARS[250].close):
    content = bytearray(path.read_bytes())
    content[content.index(struct.pack("<d", close)) + 6] ^= 1
    path.write_bytes(content)


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def empty(path):
    os.truncate(path, 0)


SPOILERS = [flip_a_close, cut_short, empty, Path.unlink]


@pytest.mark.parametrize("spoil", SPOILERS)
def test_an_import_a_rebuild_and_a_backup_blame_the_file(state, files, spoil, tmp_path, refusal):
    spoil(files[1])
    older = write_csv(tmp_path / "older.csv", BARS[:100])
    said = refusal("series", "import", older, "--state", state)
    assert str(files[1]) in said
    assert "retention" not in said
    with pytest.raises(InputError, match=files[1].name):
        Core(state, rebuild=True)
    assert str(files[1]) in refusal("backup", "--state", state, "--out", tmp_path / "b", status=1)
    assert not list(tmp_path.glob("b*"))


@pytest.mark.parametrize("spoil", SPOILERS[:3])
def test_the_archive_as_an_input_is_refused_by_name(state, files, spoil, tmp_path, refusal):
    spoil(files[1])
    archive = state / "archive"
    assert files[1].name in refusal("backfill", archive, "--out", tmp_path / "out.arrow")
    assert files[1].name in refusal("series", "import", archive, "--state", tmp_path / "other")


def test_a_renamed_or_compressed_file_is_verified_too(files, tmp_path, refusal):
    flip_a_close(files[1])
    (tmp_path / "a.arrow.gz").write_bytes(gzip.compress(files[1].read_bytes()))
    for file in (tmp_path / "a.arrow.gz", shutil.copy(files[1], tmp_path / "a.arrow")):
        assert "fails its checksum" in refusal("backfill", file, "--out", tmp_path / "out.arrow")


def test_files_are_plain_arrow_and_what_is_made_from_one_is_not_damaged(files, tmp_path):
    assert pd.read_feather(files[1]).close.tolist() == [bar.close for bar in BARS[200:300]]
    feather.write_feather(feather.read_table(files[1])[:50], some := tmp_path / files[1].name)
    assert main(["backfill", str(some), "--out", str(tmp_path / "out.arrow")]) == 0


def test_a_running_daemon_names_damage_unasked_and_notices_the_mending(state, files, feed, config):
    saved = [file.read_bytes() for file in files]
    flip_a_close(files[0], BARS[150].close)
    files[2].unlink()
    names = [f"archive/{file.name}" for file in files]
    flags = config("[estimation]\niterations = 300")
    with Daemon(*flags, "--source", feed.url, "--state", state) as daemon:

        def names_only(*wanted):
            daemon.until(lambda: daemon.json("/api/status")["damaged_files"] == list(wanted))

        daemon.ready()
        names_only(names[0], names[2])
        cut_short(files[1])
        names_only(*names)
        assert daemon.metric("damaged_files") == 3
        assert daemon.metric("file_damaged", file=names[1]) == 1
        assert f"{files[1]} is cut short" in daemon.json("/api/status")["warnings"][1]

        feed.send(as_json(BARS[400:]))
        daemon.reaches(10, "bars_total")
        assert len(daemon.json("/api/history?symbol=A&limit=10")) == 10
        status, body = daemon.get("/api/history?symbol=A")
        assert (status, files[2].name in body) == (500, True)
        assert daemon.get("/dashboard/table")[0] == 200
        for file, fault in zip(files, ("fails its", "is cut short", "is missing"), strict=True):
            assert daemon.log.count(f"{file} {fault}") == 1

        for file, content in zip(files, saved, strict=True):
            file.write_bytes(content)
        names_only()
        assert len(daemon.json("/api/history?symbol=A")) == 310


def test_history_that_needs_a_damaged_file_waits_for_a_start_after_the_mending(
    state, files, feed, config, tmp_path
):
    saved = files[1].read_bytes()
    cut_short(files[1])
    flags = *config("[estimation]\niterations = 300"), "--source", feed.url, "--state", state
    with Daemon(*flags, "--history", write_csv(tmp_path / "old.csv", BARS[:100])) as daemon:
        assert daemon.ready().json("/api/series")[0]["seq"] == 300
        daemon.until(lambda: f"left out until the next start: {files[1]}" in daemon.log)
        files[1].write_bytes(saved)
        assert daemon.restart().ready().json("/api/series")[0]["seq"] == 400


def test_a_missing_newest_file_fails_a_backup(state, files, tmp_path, refusal):
    files[2].unlink()
    assert str(files[2]) in refusal("backup", "--state", state, "--out", tmp_path / "b", status=1)


@pytest.mark.parametrize("spoil", ["misspell", cut_short, Path.unlink])
def test_a_removal_that_cannot_be_read_brings_no_series_back(state, spoil):
    with Core(state) as core:
        core.remove(KEY.symbol)
        core.take(market(5, "B"))
        core.store.write_everything()
    removal = sorted(state.glob("archive/*"))[-2]
    saved = removal.read_bytes()
    if spoil == "misspell":
        removal.write_bytes(saved.replace(b'[["A"', b'[["C"'))
    else:
        spoil(removal)
    with Core(state) as core:
        with pytest.raises(InputError, match=removal.name):
            list(core.store.look_back())
        removal.write_bytes(saved)
        assert sum(map(len, core.store.look_back())) == 5


def test_files_that_go_from_the_oldest_on_are_no_damage(state, files, caplog):
    cut_short(files[1])
    with Core(state) as core:
        reading = core.store.look_back()
        files[0].unlink()
        files[1].unlink()
        assert sum(map(len, reading)) == 100
        assert core.store.damage.damaged_files() == []
    assert caplog.text == ""


def test_a_file_is_verified_once_until_it_changes(state, files, monkeypatch):
    verified = []

    def counting(file):
        verified.append(Path(file.name))
        return fault_of_contents(file)

    monkeypatch.setattr(segments, "fault_of_contents", counting)
    with Core(state) as core:
        for _ in range(3):
            core.recent(KEY, 1000)
        os.utime(files[1], (5, 5))
        core.recent(KEY, 1000)
    assert verified == [*files[::-1], files[1]]


@pytest.fixture
def parts(state):
    """A second folder, with a file of two batches and one of none."""
    folder, table = segments.SegmentFolder(state / "parts"), pa.table({"close": [1.5, 2.5]})
    draft, staged = Draft(folder, table.schema), DraftFiles(folder)
    draft.write(table)
    draft.write(table)
    draft.enter(0, 4)
    staged.add_table(table[:0])
    assert staged.enter(4) == 5
    return folder


def test_no_bit_of_a_file_can_flip_unnoticed(parts):
    for segment in parts.segments:
        content = segment.path.read_bytes()
        assert fault_of_contents(io.BytesIO(content)) == ""
        for place in range(8 * len(content)):
            spoilt = bytearray(content)
            spoilt[place // 8] ^= 1 << place % 8
            assert fault_of_contents(io.BytesIO(spoilt)), place


def test_a_backup_copies_and_checks_the_parts(state, parts, tmp_path, refusal):
    refusal("backup", "--state", state, "--out", tmp_path / "a", status=0)
    first = parts.segments[0].path
    assert (tmp_path / "a/parts" / first.name).read_bytes() == first.read_bytes()
    flip_a_close(first, 2.5)
    assert str(first) in refusal("backup", "--state", state, "--out", tmp_path / "b", status=1)


async def test_a_file_that_rots_with_no_change_of_its_time_is_found_later(parts, monkeypatch):
    first, watch = parts.segments[0], damage.DamageWatch([parts])
    stamp = segments.stamp_of(first.path)
    monkeypatch.setattr(segments, "stamp_of", lambda _: stamp)
    monkeypatch.setattr(damage, "_AGAIN_SECONDS", 0)
    parts.verify(first)
    flip_a_close(first.path, 2.5)
    watching = asyncio.create_task(watch.run())
    assert await eventually(watch.damaged_files) == [f"parts/{first.path.name}"]
    watching.cancel()
