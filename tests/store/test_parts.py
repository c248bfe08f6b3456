"""The parts of finished bars, where they meet damage, retention and removal."""

import math
import os

import pytest

from streamvol.cli.main import main
from streamvol.common.errors import InputError
from streamvol.data.bars import PARTIAL, SeriesKey
from streamvol.engine.options.options import Options
from tests.support.building import parts
from tests.support.writer import Core

HOURS = Options(iterations=300, resample=("1h",))
MINUTES = parts("2024-03-08 10:00", "2024-03-08 16:00")
HOLE, SECOND_HOUR = MINUTES[70:90], MINUTES[60].time


def second_hour(core):
    runs = core.store.look_back({SeriesKey("A", "1h")})
    last = next(own for run in runs if len(own := run.rows[run.rows["time"] == SECOND_HOUR]))[-1]
    return last["volume"], bool(last["tags"] & PARTIAL)


@pytest.fixture
def state(tmp_path):
    with Core(tmp_path / "state", HOURS) as core:
        core.take([bar for bar in MINUTES if bar not in HOLE])
        core.store.write_everything()
        assert second_hour(core) == (400, True)
    return tmp_path / "state"


def test_a_damaged_file_stops_an_import_until_it_is_mended(state):
    (file,) = state.glob("parts/*")
    saved = file.read_bytes()
    os.truncate(file, len(saved) // 2)
    with Core(state, HOURS) as core:
        with pytest.raises(InputError, match=file.name):
            core.merge(HOLE)
        assert second_hour(core) == (400, True)
        file.write_bytes(saved)
        core.merge(HOLE)
        assert second_hour(core) == (600, False)


@pytest.mark.parametrize("replace", [False, True])
def test_a_bar_whose_parts_have_expired_is_not_replaced_by_fewer(state, replace):
    os.utime(next(state.glob("parts/*")), (0, 0))
    with Core(state, HOURS, retention_days=1) as core:
        core.store.expire()
        assert not list(state.glob("parts/*"))
        for _ in range(2):  # The second time, it finds the parts of the first.
            core.merge(HOLE, replace=replace)
            assert second_hour(core) == (400, True)
        core.merge(MINUTES[60:120], replace=replace)
        assert second_hour(core) == (600, False)


@pytest.mark.parametrize("volume", [10.0, math.nan])
def test_nor_is_a_whole_one_by_parts_that_look_like_a_thin_markets(tmp_path, volume):
    minutes = [bar._replace(volume=volume) for bar in MINUTES]
    with Core(tmp_path, HOURS, retention_days=1) as core:
        core.take(minutes)
        core.store.write_everything()
        os.utime(next(tmp_path.glob("parts/*")), (0, 0))
        core.store.expire()
        assert core.merge(minutes[60:110:3], replace=True) == []
        assert "kept 1 bar" in core.answer.lines[0]


def test_a_removed_symbols_parts_do_not_join_its_successors(state):
    with Core(state, HOURS) as core:
        core.remove("A")
    with Core(state, HOURS) as core:
        core.take(MINUTES[200:])
        core.merge(MINUTES[:60] + HOLE)
        assert second_hour(core) == (200, True)


def test_the_folder_can_be_imported(state, tmp_path):
    with Core(tmp_path / "restored", HOURS) as core:
        core.take(MINUTES[:30])
    words = "series", "import", state / "parts", "--replace", "--state", tmp_path / "restored"
    assert main(list(map(str, words))) == 0
    with Core(tmp_path / "restored", HOURS) as core:
        assert second_hour(core) == (400, True)
