"""The daemon through Mosquitto at QoS 1, with durable state, beside relays that do nothing.

usage: python -m benchmarks.live_mqtt [CHECKOUT ...]

The daemon of each other checkout, such as a release, takes turns with this one's.
"""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from paho.mqtt import client as paho

from benchmarks.harness import CHECKOUT, Row, print_table, program_in, scratch_folder
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.series import as_message, market
from tests.support.waiting import wait_until

ROUNDS = 3
FLOOD = 30_000  # mosquitto_pub stops short past 65,535.
SINGLES, TURNS = 100, 12
PAUSES = {"a bar every 2 ms": 0.002, "each bar sent on the last one's result": 0.0}
BURST_SERIES, WARMING_BURSTS = 10_000, 12


class Contender(NamedTuple):
    """What turns bars into results, on a broker of its own."""

    label: str  # For the end of a row's name.
    broker: Mosquitto
    pids: Sequence[int]

    def cpu_seconds(self) -> float:
        return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in self.pids)


def messages(count: int, series: int) -> list[str]:
    bars = market(count // series, [f"S{number}" for number in range(series)], "1m")
    return [json.dumps(as_message(bar)) for bar in bars]


def client_flags(broker: Mosquitto) -> list[str]:
    return ["-h", "127.0.0.1", "-p", str(broker.port), "-q", "1"]


@contextmanager
def running(command: Sequence[str], **streams) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(command, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def daemons(checkouts: Sequence[Path]) -> Iterator[list[Contender]]:
    with ExitStack() as stack:
        started = []
        for checkout in checkouts:
            folder = stack.enter_context(scratch_folder())
            broker = stack.enter_context(Mosquitto(folder))
            flags = ["--source", broker.url, "--sink", broker.url, "--state", folder / "state"]
            daemon = stack.enter_context(Daemon(*flags, program=program_in(checkout))).ready()
            label = "" if checkout == CHECKOUT else f" ({checkout.name})"
            started.append(Contender(label, broker, [daemon.process.pid]))
        yield started


@contextmanager
def aiomqtt_relay() -> Iterator[Contender]:
    with scratch_folder() as folder, Mosquitto(folder) as broker:
        command = [sys.executable, "-m", "benchmarks.relay", str(broker.port)]
        with running(command, stdout=subprocess.PIPE) as relay:
            relay.stdout.readline()
            yield Contender("", broker, [relay.pid])


@contextmanager
def piped_relay() -> Iterator[Contender]:
    """`mosquitto_sub | mosquitto_pub`, with as many messages in flight as the daemon has."""
    with scratch_folder() as folder, Mosquitto(folder) as broker:
        read = ["mosquitto_sub", *client_flags(broker), "-t", "bars/#"]
        write = ["mosquitto_pub", *client_flags(broker), "-t", "volatility/a", "-M", "1000", "-l"]
        with running(read, stdout=subprocess.PIPE) as sub, running(write, stdin=sub.stdout) as pub:
            wait_until(lambda: broker.log().count("New client") == 2, "the relay")
            yield Contender("", broker, [sub.pid, pub.pid])


def flood(broker: Mosquitto, lines: list[str]) -> np.ndarray:
    """Seconds from the first bar's sending to each result, by Mosquitto's own light clients."""
    common = client_flags(broker)
    listen = ["mosquitto_sub", *common, "-t", "volatility/#", "-t", "mark", "-R", "-F", "%U %t"]
    heard = broker.folder / "heard"
    with heard.open("w") as output, running(listen, stdout=output), heard.open() as arrivals:
        while not heard.stat().st_size:
            subprocess.run(["mosquitto_pub", *common, "-t", "mark", "-m", "."], check=True)
        clock = ["mosquitto_sub", *common, "-t", "bars/#", "-C", "1", "-F", "%U"]
        with running(clock, stdout=subprocess.PIPE) as first:
            time.sleep(0.2)  # For it to subscribe.
            send = ["mosquitto_pub", *common, "-t", "bars/all", "-M", "1000", "-l"]
            subprocess.run(send, input="\n".join(lines), text=True, check=True)
            start = float(first.stdout.read())
        deadline, text = time.monotonic() + 120, ""
        while (text := text + arrivals.read()).count("volatility") < len(lines):
            assert time.monotonic() < deadline, "results are missing"
            time.sleep(0.1)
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


def measure(*others: Path) -> Iterator[Row]:
    checkouts = [CHECKOUT, *others]
    lines = messages(ROUNDS * FLOOD + len(PAUSES) * TURNS * SINGLES, 100)
    floods = np.reshape(lines[: ROUNDS * FLOOD], (ROUNDS, FLOOD)).tolist()
    singles = np.reshape(lines[ROUNDS * FLOOD :], (len(PAUSES), TURNS, SINGLES)).tolist()
    with piped_relay() as pipe:
        with daemons(checkouts) as ours, aiomqtt_relay() as relay:
            yield from rates(ours, pipe, floods)
            for manner, turns in zip(PAUSES, singles, strict=True):
                yield from latencies(ours, relay, manner, turns)
        with daemons(checkouts) as ours:
            yield from bursts(ours, pipe)


def rates(ours: list[Contender], pipe: Contender, floods: list[list[str]]) -> Iterator[Row]:
    everyone = [*ours, pipe]
    before = np.array([each.cpu_seconds() for each in everyone])
    times = [[flood(each.broker, lines).max() for each in everyone] for lines in floods]
    costs = 1e6 * ([each.cpu_seconds() for each in everyone] - before) / sum(map(len, floods))
    *our_rates, piped = len(floods[0]) / np.median(times, axis=0)
    for daemon, rate, cost in zip(ours, our_rates, costs, strict=False):
        work = f"Live through Mosquitto, 100 series{daemon.label}"
        took = f"{rate:,.0f} and {piped:,.0f} bars/s; {cost:.0f} and {costs[-1]:.0f} µs of CPU each"
        yield Row(work, "`mosquitto_sub` piped into `mosquitto_pub`", rate / piped, took, 0.9)


def latencies(
    ours: list[Contender], relay: Contender, manner: str, turns: list[list[str]]
) -> Iterator[Row]:
    trips, syncs, pause = [[] for _ in (*ours, relay)], [], PAUSES[manner]
    for lines in turns:
        for each, own in zip((*ours, relay), trips, strict=True):
            own += round_trips(each.broker, lines, pause)
        syncs += disk_syncs(relay.broker.folder, len(lines), pause)
    for name, rank, most in (("Median", 50, 2), ("99th percentile", 99, None)):
        *times, relayed, sync = 1000 * np.percentile([*trips, syncs], rank, axis=1)
        for daemon, trip in zip(ours, times, strict=True):
            work, ratio = f"{name} latency, {manner}{daemon.label}", trip / (relayed + sync)
            took = f"{trip:.2f} ms; {relayed:.2f} + {sync:.2f} ms"
            yield Row(work, "An aiomqtt relay's, plus a disk sync", ratio, took, at_most=most)


def bursts(ours: list[Contender], pipe: Contender) -> Iterator[Row]:
    lines = messages((WARMING_BURSTS + ROUNDS) * BURST_SERIES, BURST_SERIES)
    closes = np.reshape(lines, (-1, BURST_SERIES)).tolist()
    for daemon in ours:
        for close in closes[:WARMING_BURSTS]:
            flood(daemon.broker, close)
    delays = np.array(
        [[flood(each.broker, close) for each in (*ours, pipe)] for close in closes[WARMING_BURSTS:]]
    )
    *times, piped = np.median(delays.max(axis=2), axis=0)
    for place, (daemon, clearing) in enumerate(zip(ours, times, strict=True)):
        late = np.percentile(delays[:, place], 99)
        took = f"{clearing:.2f} s, 99th percentile {late:.2f} s; {piped:.2f} s"
        work = f"Clearing a burst of 10,000 series{daemon.label}"
        yield Row(work, "The pipe's time", clearing / piped, took)


if __name__ == "__main__":
    print_table(measure(*(Path(checkout).absolute() for checkout in sys.argv[1:])))
