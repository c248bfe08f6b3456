"""Crashing a daemon again and again while bars pour through a real Mosquitto and imports run."""

import json
import random
import signal
import subprocess
import time
from collections import Counter
from functools import partial
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from tests.support.crash_damage import find_damage
from tests.support.crash_load import Load
from tests.support.daemon import STREAMVOL, Daemon
from tests.support.final_bars import ITERATIONS, archived_rows, as_file, deliver, settings_table
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import PATIENCE, wait_until

# With more messages than a short life can take, the lives would go on reading a backlog.
_MESSAGES_A_LIFE, _BURST = 500, 10
_QUEUED_AT_START = 0.4  # Of a life's messages. The rest flow until it crashes.
_LONGEST_LIFE_SECONDS, _BURST_SECONDS = 0.15, 0.005
_CRASHES_WHILE_STARTING, _CRASHES_WHILE_IMPORTING = 0.2, 0.5  # Shares of the lives and imports.
_LIVES_AN_IMPORT = 4
_END_TOPIC = "end"


class Report(NamedTuple):
    done: Counter  # How much of each kind of work and crash there was.
    seconds: float  # That the lives took.
    damage: dict[str, list[str]]  # The faults of each kind.


def run_with_crashes(folder, seed, kills, cuts=0, disk=None):
    """Run a daemon through its lives. For `cuts`, `disk` is a `benchmarks.disk_image.DiskImage`."""
    is_cut = random.Random(seed).sample([False] * kills + [True] * cuts, kills + cuts)
    load = Load(len(is_cut) * _MESSAGES_A_LIFE, seed)
    state, settings = (disk.mount_point if disk else folder) / "state", folder / "settings.toml"

    with Mosquitto(folder) as broker, broker.client("volatility/#", _END_TOPIC) as client:
        # Rolling so often puts many of the crashes inside an archive write or a checkpoint.
        rolling = settings_table("[archive]", roll_seconds=0.03)
        settings.write_text(load.settings(broker.url) + rolling)
        flags = "--config", settings, "--sink", broker.url, "--state", state
        with (
            Daemon(*flags, "--iterations", ITERATIONS) as daemon,
            _Importer(load, folder / "import.csv", state) as importer,
        ):
            lives = _Lives(daemon.ready(), client, load, importer, len(is_cut))
            began = time.monotonic()
            for number, cut in enumerate(is_cut):
                lives.work(number, random.Random(f"{seed} {number}"))
                lives.crash(disk if cut else None)
            seconds = time.monotonic() - began
            served = lives.finish()

    published = lives.subscriber.results
    done = Counter({"kills": kills, "power cuts": cuts, "messages": len(load.messages)})
    done.update(importer.done)
    done.update({"results": len(published), "identical repeats": lives.subscriber.repeats})
    return Report(done, seconds, find_damage(load, published, served, archived_rows(state)))


class _Lives:
    def __init__(self, daemon, client, load, importer, count):
        self._daemon, self._client, self._importer = daemon, client, importer
        self._messages, self._sent = load.messages, 0
        self._share = len(load.messages) // max(count, 1)
        self._next_import = 1  # The life in which it is due.
        self._seconds_to_start = 1.0  # As last measured.
        self.subscriber = _Subscriber(client)

    def work(self, number, chance):
        """Give a starting daemon a life's work, and return at the moment to crash it."""
        known = self.subscriber.read()
        self._send_up_to(int((number + _QUEUED_AT_START) * self._share))
        if chance.random() < _CRASHES_WHILE_STARTING:
            time.sleep(chance.uniform(0, self._seconds_to_start))
            return
        began = time.monotonic()
        self._daemon.until(lambda: self.subscriber.read() > known, "a new result")
        self._seconds_to_start = time.monotonic() - began
        longest = _LONGEST_LIFE_SECONDS
        if number >= self._next_import and self._start_import():
            self._next_import = number + _LIVES_AN_IMPORT
            if chance.random() < _CRASHES_WHILE_IMPORTING:
                longest = self._importer.seconds
            else:
                self._importer.finish()
        moment = time.monotonic() + chance.uniform(0, longest)
        while time.monotonic() < moment:
            self._send_up_to(min(self._sent + _BURST, (number + 1) * self._share))
            time.sleep(_BURST_SECONDS)

    def crash(self, disk):
        """Kill the daemon and any import, after cutting the power of `disk`, and start again."""
        assert self._daemon.process.poll() is None, self._daemon.log
        if disk:
            disk.cut_power()
        self._daemon.process.kill()
        self._importer.kill()
        self._daemon.wait()
        if disk:
            disk.restore_power()
        self._daemon.start()

    def finish(self):
        """Let the daemon take and publish all that is left. Return its latest results."""
        self._daemon.ready()
        self._importer.repeat_if_interrupted()
        self._send_up_to(len(self._messages))
        for topic in ("bars", "trades"):
            deliver(self._daemon, partial(self._client.publish, topic))
        served = self._daemon.json("/api/series")
        assert self._daemon.stop() == 0, self._daemon.log
        self._client.publish(_END_TOPIC, "")
        wait_until(lambda: self._client.messages[-1].topic == _END_TOPIC, "the last results")
        self.subscriber.read()
        return served

    def _start_import(self):
        self._daemon.ready()  # Or the command might take the folder before the daemon does.
        self._importer.repeat_if_interrupted()
        return self._importer.start_next(self.subscriber.published_until())

    def _send_up_to(self, end):
        for topic, messages in groupby(self._messages[self._sent : end], lambda each: each[0]):
            self._client.publish(topic, *(payload for _, payload in messages))
        self._sent = max(self._sent, end)


class _Subscriber:
    """Keeps `results` in the order in which they first came, and counts identical `repeats`."""

    def __init__(self, client):
        self._client, self._read, self._payloads, self._latest_times = client, 0, set(), {}
        self.results, self.repeats = [], 0

    def read(self):
        """Take what has come, and return the number of results so far."""
        messages = self._client.messages[self._read :]
        self._read += len(messages)
        for payload in (each.payload for each in messages if each.topic != _END_TOPIC):
            if payload in self._payloads:
                self.repeats += 1
                continue
            self._payloads.add(payload)
            self.results.append(result := json.loads(payload))
            symbol, start = result["symbol"], result["time"]
            self._latest_times[symbol] = max(start, self._latest_times.get(symbol, start))
        return len(self.results)

    def published_until(self):
        return {symbol: pd.Timestamp(start) for symbol, start in self._latest_times.items()}


class _Importer:
    """Runs `series import`, with and without `--replace` in turn."""

    def __init__(self, load, file, state):
        self._load, self._file, self._state = load, file, state
        self._unfinished = self._process = None
        self.seconds = _LONGEST_LIFE_SECONDS  # That the last whole one spent with the daemon.
        self.done = Counter({"imports": 0, "interrupted imports": 0})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def start_next(self, published_until):
        """Start an import, unless too little is published yet. Return whether one was started."""
        replace = self.done["imports"] % 2 == 0
        self._unfinished = self._load.next_import(published_until, replace)
        if self._unfinished:
            self.done["imports"] += 1
            as_file(self._file, self._unfinished.bars)
            self._start()
        return self._unfinished is not None

    def finish(self):
        began = time.monotonic()
        output = self._collect()
        assert not self._unfinished, output
        self.seconds = time.monotonic() - began

    def repeat_if_interrupted(self):
        if self._unfinished:
            self.done["interrupted imports"] += 1
            self._start()
            self.finish()

    def kill(self):
        if self._process:
            self._process.send_signal(signal.SIGKILL)
            self._collect()

    def _start(self):
        """Start the command, and return as it turns to the daemon."""
        command = [*STREAMVOL, "series", "import", self._file, "--state", self._state]
        if self._unfinished.replace:
            command.append("--replace")
        self._process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self._process.stdout.readline()  # It first says how it read the file.

    def _collect(self):
        """Wait for the command's end. Once it has told of success, its bars must never be lost."""
        output, _ = self._process.communicate(timeout=PATIENCE)
        if self._process.returncode == 0:
            self._load.note_imported(self._unfinished)
            self._unfinished = None
        self._process = None
        return output
