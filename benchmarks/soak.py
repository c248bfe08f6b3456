"""A million bars through Mosquitto, with clients coming and going and one that never reads.

Memory, file handles and the database should stay flat.
"""

from collections import deque
from contextlib import ExitStack

import psutil

from benchmarks.harness import scratch_folder
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.series import as_json, market

BARS, SERIES, STEP = 1_000_000, 200, 10_000


def main() -> None:
    bars = market(BARS // SERIES, [f"S{number}" for number in range(SERIES)], "1m")
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder())
        broker = stack.enter_context(Mosquitto(folder))
        flags = ["--source", broker.url, "--sink", broker.url, "--state", folder / "state"]
        daemon = stack.enter_context(Daemon(*flags)).ready()
        publisher = stack.enter_context(broker.client())
        process, visitors = psutil.Process(daemon.process.pid), deque()

        print(
            "| Bars | Memory, MB | File handles | Database, MB | Clients dropped |\n" + "|---" * 5
        )
        for done in range(STEP, BARS + 1, STEP):
            if done % 100_000 == STEP:  # Another that never reads, since the last was dropped.
                stack.enter_context(daemon.stream(max_queue=1, ping_interval=None, close_timeout=0))
            visitors.append(ExitStack())
            visitors[-1].enter_context(daemon.stream("?symbols=S1,S2", max_queue=None))
            if len(visitors) > 5:
                visitors.popleft().close()

            step = bars[done - STEP : done]
            publisher.publish("bars/all", *(as_json(step[i : i + 20]) for i in range(0, STEP, 20)))
            daemon.json("/api/history?symbol=S1")
            daemon.reaches(done, "published_total")
            if done % 100_000 == 0:
                database = sum(file.stat().st_size for file in folder.glob("state/state.db*"))
                figures = (
                    *(done, process.memory_info().rss / 1e6, process.num_fds()),
                    *(database / 1e6, daemon.metric("stream_clients_dropped_total")),
                )
                print("|", " | ".join(f"{figure:,.0f}" for figure in figures), "|", flush=True)
        for visitor in visitors:
            visitor.close()


if __name__ == "__main__":
    main()
