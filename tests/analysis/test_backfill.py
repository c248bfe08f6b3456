import threading

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import feather

from streamvol.analysis.backfill import backfill, estimate_batches
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices, stream_prices
from streamvol.files.results.result_table import result_table
from tests.support.walks import write_walks

OPTIONS = Options(iterations=2000)
ORDER = [("symbol", "ascending"), ("time", "ascending")]


@pytest.fixture
def prices(tmp_path):
    return [str(write_walks(tmp_path / "prices.arrow", "ABC", 700))]


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("batch_rows", [37, 1000, 65_536])
def test_any_batches_on_any_threads_give_one_call_of_the_engine(
    prices, tmp_path, threads, batch_rows
):
    out, steps = tmp_path / "out.arrow", []
    stream = stream_prices(prices, ReadOptions(), batch_rows)
    totals = backfill(stream, str(out), OPTIONS, threads, steps.append)
    written = feather.read_table(out)
    whole = Engine(OPTIONS, 1).process(read_prices(prices, ReadOptions()).bars).results
    assert written.sort_by(ORDER) == result_table(whole, written.schema).sort_by(ORDER)
    assert (totals.accepted, totals.series, sum(steps)) == (2100, 3, 2100)
    seq_of_a = written.filter(pa.compute.field("symbol") == "A")["seq"]
    assert np.array_equal(seq_of_a, np.arange(1, 701))


def test_reading_never_runs_far_ahead_of_writing(prices):
    read, ahead = [], []

    def batches():
        for bars in stream_prices(prices, ReadOptions(), 100):
            read.append(bars)
            yield bars

    estimate_batches(batches(), lambda _: ahead.append(len(read) - len(ahead)), OPTIONS, 2)
    assert len(ahead) == len(read) > 20
    assert max(ahead) <= 3


def test_the_next_batch_is_estimated_while_the_last_is_written(prices):
    estimated, batches = threading.Semaphore(0), stream_prices(prices, ReadOptions(), 100)
    written = []

    def write(results):
        if not written:
            assert all(estimated.acquire(timeout=30) for _ in range(2))
        written.append(len(results))

    estimate_batches(batches, write, OPTIONS, 2, lambda _: estimated.release())
    assert sum(written) == 2100


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("failing", ["read", "first write", "last write"])
def test_a_failure_on_another_thread_is_raised(prices, threads, failing):
    bars = read_prices(prices, ReadOptions()).bars
    writes = iter(["first write", "last write"])

    def fail_at(moment):
        if moment == failing:
            raise OSError(moment)

    def batches():
        yield bars[:1000]
        fail_at("read")
        yield bars[1000:]

    with pytest.raises(OSError, match=failing):
        estimate_batches(batches(), lambda _: fail_at(next(writes)), OPTIONS, threads)
