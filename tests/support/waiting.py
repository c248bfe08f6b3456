"""Waiting on conditions."""

import asyncio
import itertools
import os
import socket
import time
from contextlib import suppress

PATIENCE = 90
_POLL, _SLOWEST_POLL = 0.01, 0.15
_turns = itertools.count(os.getpid() * 397)


def wait_until(condition, what="the condition", timeout=PATIENCE):
    deadline = (asked := time.monotonic()) + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        # A costly question, asked without a rest, would slow what it waits for.
        time.sleep(min(max(3 * (time.monotonic() - asked), _POLL), _SLOWEST_POLL))
        asked = time.monotonic()
    return value


async def eventually(condition, what="the condition", timeout=PATIENCE):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        await asyncio.sleep(_POLL)
    return value


def free_port():
    """From below the range that the kernel gives to clients, and from this worker's own share."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8
    while True:
        port = 12_000 + 2_500 * worker + next(_turns) % 2_500
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
