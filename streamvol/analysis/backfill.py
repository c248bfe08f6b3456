"""Price files in, a result row for every accepted bar out, a batch at a time."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from streamvol.analysis.backfill_latest import SeriesEnds
from streamvol.analysis.backfill_totals import BackfillTotals
from streamvol.common.progress import Advance, ignore_progress
from streamvol.common.read_ahead import read_ahead
from streamvol.data.bars import Bars
from streamvol.data.results import Results, joined
from streamvol.engine.building.builder import Built, built_batches
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.step.parallel import usable_cores
from streamvol.files.prices import PriceStream
from streamvol.files.results.output import TableWriter
from streamvol.files.results.result_table import result_schema, result_table

_SHORTEST_STEP = 256


def backfill(
    prices: PriceStream,
    out: str,
    options: Options,
    threads: int | None = None,
    advance: Advance = ignore_progress,
) -> BackfillTotals:
    """Write `out` whole, or not at all."""
    schema = result_schema(options.layout, options.describe())
    with TableWriter(out, schema, prices.files) as writer:
        totals = estimate_batches(
            prices,
            lambda results: writer.write(result_table(results, schema)),
            options,
            threads or usable_cores(),
            advance,
        )
        totals.check_not_empty()
    return totals


def estimate_batches(
    batches: Iterable[Bars],
    write: Callable[[Results], None],
    options: Options,
    threads: int,
    advance: Advance = ignore_progress,
) -> BackfillTotals:
    """With more than one thread, the next batch is read and the last written during this one."""
    engine, totals, batching = Engine(options, threads), BackfillTotals(), _Batching()
    latest = SeriesEnds()
    with ExitStack() as stack:
        if threads > 1:
            batches = stack.enter_context(read_ahead(batches))
            write = stack.enter_context(_write_behind(write))

        def tell(given: Bars, built: Built) -> None:
            totals.count_parts(given, built)
            advance(len(given))

        for bars in built_batches(batches, options, tell):
            done = []
            for step in batching.steps(bars):
                results, verdicts = engine.process(step, corrections=False)
                totals.count(step, verdicts)
                advance(0 if options.builds else len(step))
                done.append(results)
            # Written whole, so that the file does not depend on the clock.
            if any(map(len, done)):
                latest.take(results := joined(done))
                write(results)
    totals.close(engine.keys, options)
    totals.latest = latest.shown()
    return totals


class _Batching:
    """Cuts batches into steps of about a second, whatever a bar costs with these options.

    A kernel can neither show progress nor be interrupted.
    """

    def __init__(self) -> None:
        self._rows = _SHORTEST_STEP

    def steps(self, bars: Bars) -> Iterator[Bars]:
        while len(bars):
            step, bars = bars[: self._rows], bars[self._rows :]
            began = time.perf_counter()
            yield step
            rate = len(step) / max(time.perf_counter() - began, 1e-6)
            self._rows = max(_SHORTEST_STEP, int(rate))


@contextmanager
def _write_behind(write: Callable[[Results], None]) -> Iterator[Callable[[Results], None]]:
    under_way: list[Future[None]] = []

    def finish() -> None:
        if under_way:
            under_way.pop().result()

    def hand_over(results: Results) -> None:
        finish()
        under_way.append(pool.submit(write, results))

    with ThreadPoolExecutor(1, "streamvol-write") as pool:
        yield hand_over
        finish()
