"""The client's side of a backfill on Dask."""

import logging
import operator
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import pairwise
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker

from streamvol.analysis.backfill_totals import BackfillTotals
from streamvol.analysis.cluster import tasks
from streamvol.analysis.cluster.data_set import data_set
from streamvol.analysis.cluster.plan import Survey, WorkPlan, make_plan, namesakes
from streamvol.common.errors import InputError, StreamvolError
from streamvol.common.progress import progress
from streamvol.common.text import counted
from streamvol.engine.options.options import Options
from streamvol.files.locations import STANDARD_INPUT, find_inputs, local_path, shown
from streamvol.files.options import ReadOptions

Say = Callable[[str], None]

_CONNECT_TIMEOUT = 10
_LOOK_EVERY = 1.0  # Seconds


def backfill_on_cluster(
    scheduler: str,
    inputs: Sequence[str],
    reading: ReadOptions,
    out: str,
    options: Options,
    threads: int | None,
    say: Say,
) -> BackfillTotals:
    """Write the folder `out` whole, or not at all. `threads` is for each task."""
    if STANDARD_INPUT in inputs:
        raise InputError("workers cannot read standard input; save it to storage that they share")
    # The workers' current folder is not ours.
    files = [str(local_path(file) or file) for file in find_inputs(inputs)]
    with data_set(out) as draft, _connected(scheduler) as client:
        job = tasks.Job(f"streamvol-{secrets.token_hex(8)}", reading, options, threads or 1, draft)
        run = _Run(client, job, say)
        plan = run.survey(files)
        totals = run.estimate(plan)
        totals.check_not_empty()
    return totals


class _Run:
    def __init__(self, client: Client, job: tasks.Job, say: Say) -> None:
        self._client, self._job, self._say = client, job, say
        self._has_workers = True

    def survey(self, files: Sequence[str]) -> WorkPlan:
        reading = self._job.reading
        with progress("files", len(files)) as advance:
            futures = self._client.map(tasks.survey_file, files, job=self._job, pure=False)
            surveys: list[Survey] = self._gather(futures, advance)
        if not any(survey.summaries for survey in surveys):
            raise InputError(surveys[0].empty[0])
        checks = [
            self._submit(tasks.names_to_keep_apart, files, self._job)
            for files in namesakes(surveys, reading)
        ]
        apart = set[str]().union(*self._gather(checks, lambda _: None))
        workers = self._client.nthreads()
        plan = make_plan(surveys, reading, apart, sum(workers.values()))
        for survey in surveys:
            for line in [*(summary.line() for summary in survey.summaries), *survey.empty]:
                self._say(line)
        parts = counted(len(plan.starts) - 1, "part")
        self._say(f"{len(plan.keys):,} series in {parts}, on {counted(len(workers), 'worker')}")
        return plan

    def estimate(self, plan: WorkPlan) -> BackfillTotals:
        done = [0] * (len(plan.starts) - 1)
        shown_so_far = 0

        def note(event: tuple[float, Sequence[int]]) -> None:
            _, (part, rows) = event
            done[part] = max(done[part], rows)  # A part may be begun again on another worker.

        def show(_: int) -> None:
            nonlocal shown_so_far
            advance(more := sum(done) - shown_so_far)
            shown_so_far += more

        self._client.subscribe_topic(self._job.name, note)
        totals = BackfillTotals()
        with progress("bars", plan.total) as advance:
            for part in self._gather(self._submit_parts(plan), show):
                totals.add(part)
        return totals

    def _submit_parts(self, plan: WorkPlan) -> list[Future[BackfillTotals]]:
        """Only the last futures are kept, so that Dask frees bars as soon as they are used."""
        pieces = defaultdict(list)
        for read in plan.reads:
            dealt = self._submit(tasks.deal_bars, read, plan.starts, self._job)
            for part in read.parts:
                pieces[part].append(self._submit(operator.getitem, dealt, part))
        starts = plan.starts.tolist()
        return [
            self._submit(
                tasks.write_part, part, first, plan.keys[first:stop], self._job, *pieces[part]
            )
            for part, (first, stop) in enumerate(pairwise(starts))
        ]

    def _submit(self, task: Callable[..., Any], *arguments: object) -> Future[Any]:
        future: Future[Any] = self._client.submit(task, *arguments, pure=False)
        return future

    def _gather(self, futures: Sequence[Future[Any]], report: Callable[[int], None]) -> list[Any]:
        """The results in order, or the first failure. `report` hears how many more have ended."""
        ended: SimpleQueue[Future[Any]] = SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        results: dict[object, Any] = {}
        while len(results) < len(futures):
            try:
                future = ended.get(timeout=_LOOK_EVERY)
            except Empty:
                self._check_workers()
                report(0)
            else:
                results[future.key] = future.result()
                report(1)
        return [results[future.key] for future in futures]

    def _check_workers(self) -> None:
        had, self._has_workers = self._has_workers, bool(self._client.nthreads())
        if had and not self._has_workers:
            self._say("the scheduler has no workers; waiting for some")


@contextmanager
def _connected(address: str) -> Iterator[Client]:
    """Whatever goes wrong on the cluster comes out as one line."""
    name = f"scheduler {shown(address)}"
    # It logs a traceback for each failure that it also raises.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except OSError:
        raise StreamvolError(f"{name}: no Dask scheduler answers there") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: {error}; an address is like tcp://HOST:8786") from None
    try:
        yield client
    except StreamvolError:
        raise
    except KilledWorker:
        raise StreamvolError(
            f"{name}: one task ended every worker that took it, most likely for lack of memory; "
            "a worker must hold the largest file, and the longest series"
        ) from None
    except CancelledError, OSError:
        raise StreamvolError(f"{name}: the connection was lost") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise StreamvolError(
            f"{name}: {cause}; check that it and each worker have this version of streamvol"
        ) from None
    finally:
        client.close()
