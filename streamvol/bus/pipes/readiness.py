"""Waiting on a descriptor that other processes share, and that must therefore stay blocking.

asyncio's pipe transports would change that for them all, and refuse a file.
"""

import asyncio
import select
from contextlib import suppress


def is_readable(descriptor: int) -> bool:
    return bool(select.select([descriptor], [], [], 0)[0])


def is_writable(descriptor: int) -> bool:
    return bool(select.select([], [descriptor], [], 0)[1])


async def wait_readable(descriptor: int, seconds: float) -> bool:
    """Wait at most so long, and say whether a read would return at once."""
    if is_readable(descriptor):  # A file always is, and the event loop cannot watch one.
        return True
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        return await _is_set_within(ready, seconds)
    finally:
        loop.remove_reader(descriptor)


async def wait_writable(descriptor: int, seconds: float) -> bool:
    """Wait at most so long, and say whether there is room for `select.PIPE_BUF` bytes."""
    if is_writable(descriptor):
        return True
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(descriptor, ready.set)
    try:
        return await _is_set_within(ready, seconds)
    finally:
        loop.remove_writer(descriptor)


async def _is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
