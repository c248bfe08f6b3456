"""Retention under a clock that jumps."""

import logging
import os
import sys
import time

import pytest

from tests.support.daemon import Daemon
from tests.support.series import market
from tests.support.writer import Core

BARS = market(50)
HOUR, DAY = 3_600, 86_400
AHEAD = f"""
import sys, time
from streamvol.cli.main import main
time.time = lambda real=time.time: real() + {400 * DAY}
sys.exit(main(sys.argv[1:]))
"""


class Machine:
    """Its clock can be set, and its daemon runs for as long as it is told, in no time."""

    def __init__(self, state):
        self.state, self.ahead, self.ran, self._bars = state, 0, 0, iter(BARS)

    def start(self):
        return Core(self.state, retention_days=30)

    def run(self, core, seconds):
        for _ in range(seconds // 10):
            self.ran += 10
            core.store.expire()

    def write(self, core):
        core.take([next(self._bars)])
        core.store.write_everything()
        os.utime(self.files()[-1], (time.time(), time.time()))

    def files(self):
        return sorted(self.state.glob("archive/*"))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    made, clock, monotonic = Machine(tmp_path), time.time, time.monotonic
    monkeypatch.setattr(time, "time", lambda: clock() + made.ran + made.ahead)
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + made.ran)
    with made.start() as core:
        made.write(core)
        made.write(core)
    return made


def test_a_daemon_started_in_a_jump_deletes_only_what_is_old_and_says_so(tmp_path, feed, config):
    state = tmp_path / "state"
    with Core(state) as core:
        for bar in BARS[:3]:
            core.take([bar])
            core.store.write_everything()
    old, *recent = sorted(state.glob("archive/*"))
    os.utime(old, (0, time.time() - 31 * DAY))
    flags = config("[estimation]\niterations = 300\n[archive]\nretention_days = 30")
    program = sys.executable, "-c", AHEAD
    with Daemon(*flags, "--source", feed.url, "--state", state, program=program) as daemon:
        daemon.until(lambda: not old.exists())
        assert daemon.stop() == 0
    assert sorted(state.glob("archive/*")) == recent
    assert f"deleted {old}, as archive.retention_days is 30" in daemon.log


@pytest.mark.parametrize("before", [0, HOUR - 20, 2 * HOUR - 20])
def test_a_jump_with_files_and_restarts_in_it_loses_nothing(machine, before):
    with machine.start() as core:
        machine.run(core, before)
        machine.ahead = 400 * DAY
        machine.run(core, 100)
        machine.write(core)
    for _ in range(2):
        with machine.start() as core:
            machine.run(core, 100)
            machine.write(core)
    with machine.start() as core:
        machine.ahead = 0
        machine.run(core, 3 * HOUR)
    assert len(machine.files()) == 5


def test_a_folder_with_no_record_of_the_time_goes_by_its_newest_file(machine):
    (machine.state / "clock").write_bytes(b"")
    machine.ahead = 400 * DAY
    with machine.start() as core:
        machine.run(core, 100)
    assert len(machine.files()) == 2


def test_a_jump_back_loses_nothing(machine):
    with machine.start() as core:
        machine.ahead = -400 * DAY
        machine.write(core)
        machine.run(core, 100)
        machine.ahead = 0
        machine.run(core, 3 * HOUR)
    assert len(machine.files()) == 3


@pytest.mark.parametrize("lives", [1, 10])
def test_after_a_long_stop_files_expire_however_short_the_runs(machine, lives, caplog):
    caplog.set_level(logging.INFO, "streamvol")
    machine.ahead, old = 400 * DAY, machine.files()
    for _ in range(lives):
        with machine.start() as core:
            machine.write(core)
            machine.run(core, (2 * HOUR + 600) // lives)
    assert len(machine.files()) == lives
    assert all(f"deleted {file}" in caplog.text for file in old)


def test_a_file_written_in_a_jump_does_not_keep_later_ones_for_ever(machine):
    with machine.start() as core:
        for machine.ahead in (400 * DAY, 0, 31 * DAY):
            machine.write(core)
        newest = machine.files()[-1]
        machine.run(core, 2 * HOUR + 20)
    assert machine.files() == [newest]
