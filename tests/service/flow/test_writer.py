"""What the writer and the merger leave behind when they are stopped halfway."""

import asyncio
import threading
from unittest import mock

import pytest

from streamvol.common.errors import StreamvolError
from streamvol.data.bars import Bars
from streamvol.store.recompute import Recomputation
from tests.support.series import expected_results, market, unrevised
from tests.support.writer import SMALL, Core

BARS = market(400)


def test_a_change_that_cannot_be_stored_stops_the_daemon(tmp_path):
    with Core(tmp_path) as core:
        core.take(BARS[:10])
        failing = mock.patch.object(core.store._journal, "append", side_effect=MemoryError("none"))
        with failing, pytest.raises(MemoryError):
            core.merge(BARS[10:20])
        with pytest.raises(StreamvolError, match="could not be stored: none"):
            core.run(core.writer.watch())
        with pytest.raises(StreamvolError, match="could not be stored"):
            core.take(BARS[20:21])
    with Core(tmp_path) as core:
        assert core.take(BARS[10:20]) == expected_results(BARS[:20], SMALL)[10:]


def test_a_cancelled_recomputation_leaves_no_file_and_no_change(tmp_path):
    began, may_go_on, ended = (threading.Event() for _ in range(3))
    compute, replay = Recomputation.compute, Recomputation._replay

    def replay_and_wait(job, rows):
        for revised in replay(job, rows):
            began.set()
            assert may_go_on.wait(60)
            yield revised

    def compute_and_tell(job):
        compute(job)
        ended.set()

    async def cancel_halfway(merger):
        with merger.begin() as merge:
            await merger.take(merge, [Bars.of(BARS[:100])])
            finishing = asyncio.create_task(merger.finish(merge))
            assert await asyncio.to_thread(began.wait, 60)
            finishing.cancel()
            await asyncio.wait([finishing])
            may_go_on.set()
            assert await asyncio.to_thread(ended.wait, 60)

    with Core(tmp_path) as core:
        core.take(BARS[100:399])
        core.store.write_everything()
        files = set((tmp_path / "archive").iterdir())
        with mock.patch.multiple(Recomputation, compute=compute_and_tell, _replay=replay_and_wait):
            core.run(cancel_halfway(core.merger))
        assert set((tmp_path / "archive").iterdir()) == files
        assert core.take(BARS[399:]) == expected_results(BARS[100:], SMALL)[-1:]
        assert unrevised(core.merge(BARS[:100])) == expected_results(BARS, SMALL)[-1:]
