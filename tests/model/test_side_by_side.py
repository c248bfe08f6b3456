"""Children compile the engine's kernels. They change no result, and are never left behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from streamvol.model import side_by_side
from tests.support.waiting import wait_until

TWO_CORES = "import os; os.process_cpu_count = lambda: 2\n"
# A suite that a shell runs in the background ignores SIGINT, and its children would too.
INTERRUPTIBLE = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
ESTIMATE = """
import gc, hashlib, sys
import numpy as np, pandas as pd, streamvol
from numba.core.types.functions import BaseFunction

typing = BaseFunction.get_call_type
returns = np.random.default_rng(0).standard_t(3, 500) / 100
closes = pd.Series(np.exp(returns.cumsum()), pd.date_range("2024-01-01", periods=500))
results = streamvol.estimate(closes, iterations=999)

from streamvol.model.jit import cache_report
assert BaseFunction.get_call_type is typing and gc.isenabled()
assert "streamvol.model.quick_compiler" not in sys.modules
print(cache_report().compiled, hashlib.sha256(results.to_csv().encode()).hexdigest())
"""
# One small kernel of the engine's, which plain numba compiles in a moment.
SMALL_KERNEL = """
from streamvol.engine.building.from_trades import compile_trade_kernel
from streamvol.model.jit import cache_report
compile_trade_kernel()
print(cache_report().compiled)
"""


def start(code, cache=None):
    env = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-c", TWO_CORES + code]
    return subprocess.Popen(
        command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def children_of(process):
    listed = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    wait_until(lambda: len(listed.read_text().split()) == 2, timeout=120)
    return [int(pid) for pid in listed.read_text().split()]


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_the_children_leave_nothing_to_compile_and_say_nothing(tmp_path):
    said, warned = start(ESTIMATE, tmp_path).communicate()
    assert warned.startswith("streamvol is compiling")
    assert warned.count("\n") == 1
    compiled, results = said.split()
    assert compiled == "0"
    assert results == start(ESTIMATE).communicate()[0].split()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_no_child_outlives_its_parent(tmp_path, ending):
    with start(INTERRUPTIBLE + SMALL_KERNEL, tmp_path) as parent:
        children = children_of(parent)
        wait_until(lambda: any(tmp_path.rglob("*.nbc")), timeout=120)  # They are at work.
        parent.send_signal(ending)
    wait_until(lambda: all(map(has_ended, children)), timeout=120)
    assert not list(tmp_path.rglob("advance.*")), "the filter's child was left to finish"


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_plain_numba_takes_over_from_children_that_die(tmp_path):
    parent = start(SMALL_KERNEL, tmp_path)
    for child in children_of(parent):
        os.kill(child, signal.SIGKILL)
    assert parent.communicate()[0] == "1\n"


@pytest.mark.parametrize(
    ("owner", "name", "value", "tries"),
    [
        (sys, "executable", "/no/such/python", 1),
        (sys, "executable", "/usr/bin/uwsgi", 0),
        (sys, "executable", None, 0),
        (sys, "orig_argv", [], 0),
        (sys, "frozen", True, 0),
        (os, "process_cpu_count", lambda: 1, 0),
    ],
)
def test_no_child_is_started_where_it_could_not_help(monkeypatch, owner, name, value, tries):
    tried, real = [], side_by_side._start
    monkeypatch.setattr(side_by_side, "_start", lambda share: tried.append(share) or real(share))
    monkeypatch.setattr(os, "process_cpu_count", lambda: 2)
    monkeypatch.setattr(owner, name, value, raising=False)
    side_by_side.compile_side_by_side.__wrapped__()
    assert len(tried) == tries
