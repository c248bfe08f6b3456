"""Starting the children that compile the engine's kernels into the cache, and waiting for them.

They only save time. Whatever they do not leave in the cache, plain numba then compiles here.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numba

# The filter's kernel takes longer than all the rest together, so a third child would gain nothing.
SHARES = ("filter", "rest")

_CHILD = "streamvol.engine.compile_share"
_PATIENCE = 300  # Seconds.


@cache  # One try in a process.
def compile_side_by_side() -> None:
    if (os.process_cpu_count() or 1) < len(SHARES) or not _can_start_python():
        return
    with suppress(OSError, subprocess.TimeoutExpired), ExitStack() as running:
        children = []
        for share in SHARES:
            children.append(child := running.enter_context(_start(share)))
            running.callback(child.kill)
        for child in children:
            child.wait(_PATIENCE)


def _can_start_python() -> bool:
    """Where Python is frozen or embedded, `sys.executable` may be the user's own program."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and bool(sys.orig_argv) and not hasattr(sys, "frozen")


def _start(share: str) -> subprocess.Popen[bytes]:
    same_code_and_cache = {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR),
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", _CHILD, share],
        env=os.environ | same_code_and_cache,
        stdin=subprocess.PIPE,  # It closes however this process ends, and the child then exits.
        stdout=subprocess.DEVNULL,  # Ours may be a sink.
        stderr=subprocess.DEVNULL,
    )
