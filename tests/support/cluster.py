"""A real Dask scheduler and worker processes, on loopback."""

import subprocess
import sys

from distributed import Client

from tests.support.marks import needs
from tests.support.waiting import PATIENCE, free_port, is_listening, wait_until

# The `dask scheduler` command would also serve HTTP, on a fixed port of every interface.
_SCHEDULER = """
import asyncio, sys, distributed
async def main():
    where = dict(host="127.0.0.1", port=int(sys.argv[1]), dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(dashboard=False, **where) as scheduler:
        await scheduler.finished()
asyncio.run(main())
"""
_WORKER = """
import asyncio, sys, distributed
async def main():
    where = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", local_directory=".")
    async with distributed.Worker(sys.argv[1], nthreads=1, dashboard=False, **where) as worker:
        await worker.finished()
asyncio.run(main())
"""


class Cluster:
    """Its processes run in `folder`, with no nanny to bring back a worker that is killed."""

    def __init__(self, folder):
        self._folder, self._port = folder, free_port()
        self.address = f"tcp://127.0.0.1:{self._port}"
        self.workers = []

    @needs("server")
    def __enter__(self):
        self.scheduler = self._start(_SCHEDULER, self._port)
        wait_until(lambda: is_listening(self._port), "the scheduler")
        # It listens before it has started, and a command waits only briefly for its answer.
        self.client().close()
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()

    def scale(self, count):
        """Start workers until so many are alive."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        self.workers += [
            self._start(_WORKER, self.address) for _ in range(len(self.workers), count)
        ]
        with self.client() as client:
            client.wait_for_workers(count, PATIENCE)

    def client(self):
        return Client(self.address, timeout=PATIENCE, set_as_default=False)

    def _start(self, program, argument):
        with (self._folder / "cluster.log").open("a") as log:
            command = [sys.executable, "-c", program, str(argument)]
            return subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
