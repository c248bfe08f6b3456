"""A real Prometheus on loopback, run from the shipped configuration."""

import json
import shutil
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from tests.support.marks import needs
from tests.support.waiting import PATIENCE, free_port, wait_until

SHIPPED = Path(__file__).parents[2] / "deploy" / "prometheus"

_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@needs("server")
def promtool(*arguments, text=None):
    done = subprocess.run(
        [_program("promtool"), *arguments], input=text, cwd=SHIPPED, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def _program(name):
    path = shutil.which(name)
    assert path, f"{name} is not installed; `make test` installs it"
    return path


class Prometheus:
    """Only the targets and the pace differ from what is shipped. As a context manager, it runs."""

    def __init__(self, folder, *targets):
        self._folder = Path(shutil.copytree(SHIPPED, folder / "prometheus"))
        self._address = f"127.0.0.1:{free_port()}"
        config = yaml.safe_load((SHIPPED / "prometheus.yml").read_text())
        config["global"] |= {"scrape_interval": "1s", "evaluation_interval": "1s"}
        (job,) = config["scrape_configs"]
        job["static_configs"] = [{"targets": list(targets)}]
        (self._folder / "prometheus.yml").write_text(yaml.safe_dump(config))

    @needs("server")
    def __enter__(self):
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        with (self._folder / "log").open("wb") as log:
            self._process = subprocess.Popen(
                [_program("prometheus"), *flags, f"--web.listen-address={self._address}"],
                cwd=self._folder,
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(self._is_ready, "Prometheus")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait(PATIENCE)

    def api(self, path, **query):
        address = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(query)}"
        with _OPENER.open(address, timeout=PATIENCE) as reply:
            return json.load(reply)["data"]

    def query(self, expression):
        """Each sample's labels and value, now."""
        found = self.api("query", query=expression)["result"]
        return [(sample["metric"], float(sample["value"][1])) for sample in found]

    def _is_ready(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        try:
            _OPENER.open(f"http://{self._address}/-/ready", timeout=PATIENCE).close()
        except urllib.error.URLError:
            return False
        return True
