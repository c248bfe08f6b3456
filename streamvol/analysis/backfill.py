"""Price files in, a result row for every accepted bar out, a batch at a time."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np

from streamvol.analysis.backfill_latest import SeriesEnds
from streamvol.analysis.backfill_totals import BackfillTotals
from streamvol.common.progress import Advance, ignore_progress
from streamvol.common.read_ahead import read_ahead
from streamvol.data.bars import Bars
from streamvol.data.results import Results
from streamvol.engine.building.builder import built_batches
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
    """Estimate each batch. With several threads, read the next and write the last meanwhile."""
    engine, totals, latest = Engine(options, threads), BackfillTotals(), SeriesEnds()
    # Built bars are fewer than the rows read, which are what the progress counts.
    pacing = _Pacing(ignore_progress if options.builds else advance)
    with ExitStack() as stack:
        if threads > 1:
            batches = stack.enter_context(read_ahead(batches))
            write = stack.enter_context(_write_behind(write))
        for bars, (results, verdicts, built) in engine.backfill(batches, pacing.steps):
            totals.count(bars, verdicts, built)
            totals.count_results(results)
            advance(len(bars) if built else 0)
            if results:
                latest.take(results)
                write(results)
    totals.close(engine.keys, options)
    totals.latest = latest.shown()
    return totals


def built_bars(given: Bars, options: Options) -> tuple[Bars, BackfillTotals]:
    """Give the bars that a backfill would estimate, series by series."""
    totals, pieces = BackfillTotals(), list[Bars]()
    for bars, built in built_batches([given], options):
        totals.count(bars, np.where(built.passes, np.int8(0), built.verdicts), built)
        pieces += filter(len, (bars[built.passes], built.bars))
    if not options.builds:
        return given, BackfillTotals()
    bars = Bars.joined(pieces)
    return bars[np.lexsort((bars.rows["time"], bars.rows["series"]))], totals


class _Pacing:
    """Cuts batches into steps of about a second, whatever a bar costs with these options.

    A kernel can neither show progress nor be interrupted.
    """

    def __init__(self, advance: Advance) -> None:
        self._advance, self._rows = advance, _SHORTEST_STEP

    def steps(self, bars: Bars) -> Iterator[Bars]:
        while len(bars):
            step, bars = bars[: self._rows], bars[self._rows :]
            began = time.perf_counter()
            yield step
            self._advance(len(step))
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
