"""The real `streamvol` in a process of its own."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import connect

from tests.support.marks import needs
from tests.support.waiting import PATIENCE, free_port, wait_until

STREAMVOL = (sys.executable, "-m", "streamvol")

_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def streamvol(*arguments, status=0, **options):
    """Run a command to its end, and check its exit status."""
    command = [*STREAMVOL, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


class Daemon:
    """`streamvol run` or `demo`, on one port across restarts. As a context manager, it runs."""

    def __init__(self, *arguments, command="run", env=None, token=None, program=STREAMVOL):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.arguments = [str(argument) for argument in arguments]
        self._command = [*program, command, "--listen", f"127.0.0.1:{self.port}"]
        self._env = os.environ | (env or {})
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._lines = []
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)

    @needs("server")
    def start(self):
        self.process = subprocess.Popen(
            [*self._command, *self.arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=self._env,
        )
        self._reader = threading.Thread(target=self._read, args=[self.process.stdout], daemon=True)
        self._reader.start()
        return self

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        return self.wait()

    def wait(self):
        status = self.process.wait(PATIENCE)
        self._reader.join(PATIENCE)
        return status

    def restart(self, how=signal.SIGTERM):
        self.stop(how)
        return self.start()

    def reload(self, outcome="applied"):
        """Send SIGHUP, and wait until a reload has ended so."""
        before = self.metric("reloads_total")
        counted = self.metric("reloads_total", outcome=outcome)
        self.process.send_signal(signal.SIGHUP)
        self.reaches(before + 1, "reloads_total")
        assert self.metric("reloads_total", outcome=outcome) == counted + 1, self.log

    @property
    def log(self):
        """All that it has printed, over every start."""
        return "".join(self._lines)

    def until(self, condition, what="the condition", timeout=PATIENCE):
        """Wait for something, and fail at once if the daemon dies."""

        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        try:
            return wait_until(holds, what, timeout)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log}") from None

    def ready(self):
        self.until(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def unready(self, reason):
        self.until(lambda: (r := self.get("/readyz"))[0] == 503 and reason in r[1], reason)

    def get(self, path, method="GET", **headers):
        """The status and the body. The status is None if nothing is listening."""
        request = urllib.request.Request(self.url + path, None, self._headers | headers)
        request.method = method
        try:
            with _OPENER.open(request, timeout=PATIENCE) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as reply:
            with reply:
                return reply.code, reply.read().decode()
        except OSError:
            return None, ""

    def json(self, path):
        status, body = self.get(path)
        assert status == 200, body
        return json.loads(body)

    def metric(self, name, **labels):
        """The sum of `streamvol_<name>` over the samples with these labels, or None."""
        # Parsing the whole page would cost more than the daemon spends on making it.
        lines = re.findall(rf"^streamvol_{name}[{{ ].*\n", self.get("/metrics")[1], re.MULTILINE)
        found = [
            sample.value
            for family in text_string_to_metric_families("".join(lines))
            for sample in family.samples
            if labels.items() <= sample.labels.items()
        ]
        return sum(found) if found else None

    def reaches(self, value, name, **labels):
        self.until(lambda: (self.metric(name, **labels) or 0) >= value, f"{name} to reach {value}")

    def stream(self, query="", **options):
        """A blocking websocket client of `/stream`."""
        address = f"ws://127.0.0.1:{self.port}/stream{query}"
        return connect(address, proxy=None, additional_headers=self._headers, **options)

    def _read(self, output):
        with output:
            for line in output:
                self._lines.append(line)
