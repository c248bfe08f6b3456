"""numba's cache, which must neither break a start nor serve stale code."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.types.functions import BaseFunction

import streamvol
from streamvol.engine.options.options import Options
from streamvol.model.jit import inner, kernel
from tests.support.series import expected_results, market

OUTER = """
from streamvol.model.step import STEP
from streamvol.model.jit import kernel

@kernel
def stepped(x):
    return x + STEP
"""
USE = "from streamvol.model.outer import stepped as s; print(s(1), len(s.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A copy of the package with a small kernel of its own."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(streamvol.__file__).parent, tmp_path / "streamvol", ignore=ignore)
    (tmp_path / "streamvol/model/outer.py").write_text(OUTER)
    (tmp_path / "streamvol/model/step.py").write_text("STEP = 1\n")
    return tmp_path


def run(code, folder, stderr=None, **env):
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | env
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=env, text=True, stderr=stderr).split()


def test_a_change_to_what_a_kernel_imports_is_seen(package):
    assert run(USE, package) == ["2", "0"]
    assert run(USE, package) == ["2", "1"]
    (package / "streamvol/model/step.py").write_text("STEP = 10\n")
    assert run(USE, package) == ["11", "0"]


def test_only_a_real_compilation_is_announced_and_only_once(package):
    two_forms = USE + "; s(1.0)"
    assert run(two_forms, package, subprocess.STDOUT).count("compiling") == 1
    assert run(two_forms, package, subprocess.STDOUT) == ["2", "1"]


def test_a_damaged_cache_only_costs_a_compilation(package):
    run(USE, package)
    for file in package.glob("streamvol/model/__pycache__/*.nb?"):
        file.write_bytes(b"junk")
    assert run(USE, package) == ["2", "0"]
    assert run(USE, package) == ["2", "1"]


def test_kernels_run_with_nowhere_to_write(package):
    # A file where a folder is wanted stops even root.
    blocked = package / "streamvol/model/__pycache__"
    blocked.touch()
    code = USE + "; from streamvol.model.jit import *; print(cache_report().fault)"
    homes = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    said = " ".join(run(code, package, subprocess.STDOUT, **homes))
    assert said.startswith("streamvol is compiling")
    assert said.endswith(" 2 0 no folder can be written")


@inner
def _clipped(x):
    return max(x, 0.0)


@inner
def _twice(x):
    return 2 * _clipped(x)


def _thrice(x):
    return _twice(x) + _clipped(x)


def test_a_kernels_steps_serve_other_code_and_numba_is_left_as_it_was():
    typing = BaseFunction.get_call_type
    quick, plain = kernel(_thrice), numba.njit(_thrice)
    quick._cache.disable()
    assert [quick(2.0), quick(-1.0), plain(2.0), plain(-1.0)] == [6, 0, 6, 0]
    with pytest.raises(numba.TypingError):
        quick(None)
    assert BaseFunction.get_call_type is typing
    assert gc.isenabled()


def test_the_kernels_give_the_same_numbers_as_plain_python():
    code = (
        "from tests.support.series import *\n"
        "r = expected_results(market(14), Options(iterations=99))\n"
        "print(r[-1]['y_smooth'], r[-1]['filter']['forecasts'][1]['variance'])"
    )
    plain = run(code, Path(__file__).parents[2], NUMBA_DISABLE_JIT="1")
    compiled = expected_results(market(14), Options(iterations=99))[-1]
    wanted = [compiled["y_smooth"], compiled["filter"]["forecasts"][1]["variance"]]
    assert [float(number) for number in plain] == pytest.approx(wanted, rel=1e-6)
