"""The daemon through Mosquitto at QoS 1, with durable state, beside a relay that does nothing."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
from paho.mqtt import client as paho

from benchmarks.harness import Row, print_table, scratch_folder
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.series import as_message, market

ROUNDS = 3
FLOOD = 30_000
SINGLES, TURNS = 200, 12
PAUSES = {"a bar every 2 ms": 0.002, "each bar sent on the last one's result": 0.0}
BURST_SERIES = 10_000


def messages(count: int, series: int) -> list[str]:
    bars = market(count // series, [f"S{number}" for number in range(series)], "1m")
    return [json.dumps(as_message(bar)) for bar in bars]


@contextmanager
def daemon_on_broker(folder: Path) -> Iterator[Mosquitto]:
    with Mosquitto(folder) as broker:
        flags = ["--source", broker.url, "--sink", broker.url, "--state", folder / "state"]
        with Daemon(*flags) as daemon:
            daemon.ready()
            yield broker


@contextmanager
def relay_on_broker(folder: Path) -> Iterator[Mosquitto]:
    with Mosquitto(folder / "relay") as broker:
        command = [sys.executable, "-m", "benchmarks.relay", str(broker.port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as relay:
            try:
                relay.stdout.readline()
                yield broker
            finally:
                relay.kill()


def flood(broker: Mosquitto, lines: list[str]) -> np.ndarray:
    """Seconds from the first bar's sending to each result, by Mosquitto's own light clients."""
    common = ["-h", "127.0.0.1", "-p", str(broker.port), "-q", "1"]
    listen = ["mosquitto_sub", *common, "-t", "volatility/#", "-t", "mark", "-R", "-F", "%U %t"]
    heard = broker.folder / "heard"
    with heard.open("w") as output, subprocess.Popen(listen, stdout=output) as listener:
        try:
            while not heard.stat().st_size:
                subprocess.run(["mosquitto_pub", *common, "-t", "mark", "-m", "."], check=True)
            clock = ["mosquitto_sub", *common, "-t", "bars/#", "-C", "1", "-F", "%U"]
            with subprocess.Popen(clock, stdout=subprocess.PIPE) as first:
                time.sleep(0.2)  # For it to subscribe.
                send = ["mosquitto_pub", *common, "-t", "bars/all", "-M", "1000", "-l"]
                subprocess.run(send, input="\n".join(lines), text=True, check=True)
                start = float(first.stdout.read())
            deadline = time.monotonic() + 120
            while (text := heard.read_text()).count("volatility") < len(lines):
                assert time.monotonic() < deadline, "results are missing"
                time.sleep(0.25)
        finally:
            listener.kill()
    return np.array([float(x.split()[0]) for x in text.splitlines() if "volatility" in x]) - start


def round_trips(broker: Mosquitto, lines: list[str], pause: float) -> list[float]:
    """Seconds from sending each bar to its result, one at a time."""
    arrivals, trips = [], []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, m: m.retain or arrivals.append(time.perf_counter())
    client.connect("127.0.0.1", broker.port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("volatility/#", 1)
    for line in lines:
        start = time.perf_counter()
        client.publish("bars/all", line, 1)
        while len(arrivals) <= len(trips):
            client.loop(1)
        trips.append(arrivals[-1] - start)
        time.sleep(pause)
    client.disconnect()
    return trips


def disk_syncs(folder: Path, count: int, pause: float) -> list[float]:
    """Seconds to write a page over an old one and sync it, which is the cheapest sync there is."""
    with (folder / "sync").open("wb", buffering=0) as file:
        file.write(bytes(4096 * count))
        os.fsync(file.fileno())
        times = []
        for page in range(count):
            start = time.perf_counter()
            os.pwrite(file.fileno(), b"x" * 4096, 4096 * page)
            os.fsync(file.fileno())
            times.append(time.perf_counter() - start)
            time.sleep(pause)
    return times


def measure() -> Iterator[Row]:
    lines = messages(ROUNDS * FLOOD + len(PAUSES) * TURNS * SINGLES, 100)
    with (
        scratch_folder() as folder,
        daemon_on_broker(folder) as us,
        relay_on_broker(folder) as them,
    ):
        floods = [lines[turn * FLOOD :][:FLOOD] for turn in range(ROUNDS)]
        times = [[flood(broker, part).max() for broker in (us, them)] for part in floods]
        ours, relay = FLOOD / np.min(times, axis=0)
        rates = f"{ours:,.0f} and {relay:,.0f} bars/s"
        yield Row(
            "Live through Mosquitto, 100 series", "An aiomqtt relay", ours / relay, rates, 0.6
        )

        singles = iter(np.reshape(lines[ROUNDS * FLOOD :], (-1, SINGLES)).tolist())
        for manner, pause in PAUSES.items():
            ours, relay, syncs = [], [], []
            for part in islice(singles, TURNS):
                ours += round_trips(us, part, pause)
                relay += round_trips(them, part, pause)
                syncs += disk_syncs(folder, SINGLES // 2, pause)
            for name, rank, most in (("Median", 50, 2), ("99th percentile", 99, None)):
                a, b, c = (1000 * np.percentile(each, rank) for each in (ours, relay, syncs))
                work, took = f"{name} latency, {manner}", f"{a:.2f} ms; {b:.2f} + {c:.2f} ms"
                yield Row(work, "The relay's, plus a disk sync", a / (b + c), took, at_most=most)
    yield _burst()


def _burst() -> Row:
    lines = messages(17 * BURST_SERIES, BURST_SERIES)
    warm, bursts = lines[: 12 * BURST_SERIES], np.reshape(lines[12 * BURST_SERIES :], (5, -1))
    with (
        scratch_folder() as folder,
        daemon_on_broker(folder) as us,
        relay_on_broker(folder) as them,
    ):
        for start in range(0, len(warm), FLOOD):  # mosquitto_pub stops short past 65,535.
            flood(us, warm[start : start + FLOOD])
        delays = [[flood(broker, list(burst)) for broker in (us, them)] for burst in bursts]
    ours, relay = np.median(np.max(delays, axis=2), axis=0)
    late = np.percentile([pair[0] for pair in delays], 99)
    took = f"{ours:.2f} s, 99th percentile {late:.2f} s; {relay:.2f} s"
    return Row("Clearing a burst of 10,000 series", "The relay's time", ours / relay, took)


if __name__ == "__main__":
    print_table(measure())
