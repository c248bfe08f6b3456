"""What the store's state machines share: its housekeeping, its crashes, and what a sink is owed."""

import os
import shutil
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from streamvol.common.errors import StreamvolError
from streamvol.data.bars import SeriesKey
from tests.support.writer import Core

_USE_BLOCKS = "checkpoints", "stored_series", "checkpointer"


def machine_settings(examples, steps):
    """`STREAMVOL_MACHINE_EXAMPLES` runs that many instead, from new seeds."""
    if more := int(os.environ.get("STREAMVOL_MACHINE_EXAMPLES", 0)):
        return settings(max_examples=more, stateful_step_count=2 * steps, derandomize=False)
    return settings(max_examples=examples, stateful_step_count=steps)


class CrashError(Exception):
    pass


def _crash(*_, **__):
    raise CrashError


class StoreMachine(RuleBasedStateMachine):
    def __init__(self, options):
        super().__init__()
        # A block for each series, so that they are saved at different positions.
        self._patches = [mock.patch(f"streamvol.store.{name}.BLOCK", 1) for name in _USE_BLOCKS]
        for patch in self._patches:
            patch.start()
        self.folder, self.options = Path(tempfile.mkdtemp()), options
        self.depth = 11  # The shortest revision windows, so that they turn over often.
        self.core = Core(self.folder, options, ["sink"], revise_bars=self.depth)
        self.owed, self.cursor, self.has_expired = [], 0, False
        self.last_published, self.removed_at = {}, {}

    def teardown(self):
        try:
            self.restart()
            self.core.store.write_everything()
            paths = self.folder.glob("archive/*.arrow")
            self.check_archive({int(path.name[:14]): pd.read_feather(path) for path in paths})
        finally:
            for patch in self._patches:
                patch.stop()
            self.core.close()
            shutil.rmtree(self.folder)

    def check_archive(self, files):
        """Check the archive's files at the end, given by their first positions."""

    def crash_at_the_next_checkpoint(self):
        self.core.store._journal.checkpointing = _crash

    def fail_to_store(self, bars):
        """Compute live bars and fail to store them, after which only a restart goes on."""
        self.core.store._journal.append = _crash
        with pytest.raises(CrashError):
            self.core.take(bars)
        with pytest.raises(StreamvolError, match="could not be stored"):
            self.core.store.write_everything()
        self.restart()

    @contextmanager
    def spoilt(self, folder, place):
        """Flip a bit in each of a folder's files, and then put them back as from a backup."""
        saved = {path: path.read_bytes() for path in self.folder.glob(f"{folder}/*.arrow")}
        for path, content in saved.items():
            at = int(place * (len(content) - 1))
            path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        yield
        for path in filter(Path.exists, saved):
            path.write_bytes(saved[path])

    def restart(self, rebuild=False):
        self.each_series_only_moves_forward()
        self.core.close()
        self.core = Core(self.folder, self.options, ["sink"], rebuild, revise_bars=self.depth)
        assert self.core.store.cursors() == {"sink": self.cursor}
        self.core.published += self.core.owed("sink")[len(self.owed) :]  # What a rebuild revised.

    def remove(self, symbol, crashes):
        """Remove a symbol's series, or crash in the attempt. Say whether they are gone."""
        if crashes:
            self.crash_at_the_next_checkpoint()
            with suppress(CrashError):
                self.core.remove(symbol)
            self.restart()
            return False
        self.each_series_only_moves_forward()
        gone = [key for key in self.last_published if key.symbol == symbol]
        assert self.core.remove(symbol) == [{}] * len(gone)
        self.owed += [self.last_published.pop(key) for key in sorted(gone)]
        self.core.published.clear()
        self.removed_at[symbol] = int(max(self.folder.glob("archive/*.arrow")).name[:14])
        return True

    @rule()
    def the_oldest_block_is_saved(self):
        checkpointer = self.core.store._checkpointer
        checkpointer.unsaved.budget = 1
        checkpointer.checkpoint()

    @rule()
    def the_archive_runs_ahead(self):
        self.core.store._checkpointer.end_file()

    @rule()
    def everything_is_written(self):
        self.core.store.write_everything()

    @rule()
    def crash_between_archive_and_checkpoint(self):
        self.crash_at_the_next_checkpoint()
        with suppress(CrashError):
            self.core.store.write_everything()
        self.restart()

    @rule(rebuild=st.booleans(), depth=st.sampled_from([11, 11, 11, 0, 5]))
    def crash(self, rebuild, depth):
        self.depth = depth
        self.restart(rebuild and not self.has_expired)

    @precondition(lambda self: len(list(self.folder.glob("archive/*.arrow"))) > 3)
    @rule()
    def the_oldest_file_expires(self):
        os.utime(min(self.folder.glob("archive/*.arrow")), (0, 0))
        self.core.store.set_limits(1000, 3600, retention_days=1)
        self.core.store.expire()
        self.has_expired = True

    @rule()
    def the_clock_jumps_ahead(self):
        files, later = set(self.folder.glob("*/*.arrow")), time.time() + 400 * 86_400
        self.core.store.set_limits(1000, 3600, retention_days=30)
        with mock.patch("time.time", return_value=later):
            self.core.store.expire()
        assert set(self.folder.glob("*/*.arrow")) == files

    @rule()
    def the_sink_catches_up(self):
        store = self.core.store
        assert store.count_unpublished(self.cursor) == len(self.owed)
        assert list(map(_identity, self.core.owed("sink"))) == list(map(_identity, self.owed))
        self.cursor, self.owed = store.position, []
        store.save_progress({"sink": self.cursor}, ())

    @invariant()
    def each_series_only_moves_forward(self):
        for result in self.core.published:
            key = SeriesKey(result["symbol"], result["interval"])
            if before := self.last_published.get(key):
                assert _identity(result) > _identity(before)
            self.last_published[key] = result
        self.owed += self.core.published
        self.core.published.clear()


def _identity(result):
    return result["symbol"], result["interval"], result["time"], result["revision"]
