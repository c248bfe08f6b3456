"""numba's cache, which must neither break a start nor serve stale code."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import streamvol
from streamvol.engine.options.options import Options
from streamvol.model.models import MODELS
from streamvol.model.numba_internals import TESTED
from tests.support.series import expected_results, market

CHECKOUT = Path(__file__).parents[2]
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


def test_old_code_is_not_served_after_a_kill_between_the_index_and_the_code(package):
    run(USE, package)
    (code,) = package.glob("streamvol/model/__pycache__/*.nbc")
    old = code.read_bytes()
    (package / "streamvol/model/outer.py").write_text(OUTER.replace("+ STEP", "+ STEP + 5"))
    assert run(USE, package) == ["7", "0"]
    code.write_bytes(old)
    assert run(USE, package) == ["7", "0"]
    assert run(USE, package) == ["7", "1"]


@pytest.mark.parametrize("module", ["model.jit", "model.search.lanes", "engine.options.own_models"])
def test_an_untested_numba_is_named_before_its_internals_are_missed(module):
    code = (
        "import numba, sys; numba.__version__ = '0.680.0'\n"
        "for name in ('caching', 'errors', 'typing.templates'):\n"
        "    sys.modules[f'numba.core.{name}'] = None\n"
        f"try: import streamvol.{module}\n"
        "except Exception as error: print(type(error).__name__, error)"
    )
    said = " ".join(run(code, CHECKOUT))
    assert said.startswith(f"ImportError streamvol needs numba {TESTED}, and found 0.680.0")


def test_only_the_tested_numba_can_be_installed():
    needs = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"numba=={TESTED}.*" in needs


@pytest.mark.parametrize("model", ["expou", "heston"])
def test_the_kernels_give_the_same_numbers_as_plain_python(model):
    code = (
        "from tests.support.series import *\n"
        "from streamvol.model.models import MODELS\n"
        f"r = expected_results(market(14), Options(iterations=99, model=MODELS['{model}']))\n"
        "print(r[-1]['y_smooth'], r[-1]['filter']['forecasts'][1]['variance'])"
    )
    plain = run(code, CHECKOUT, NUMBA_DISABLE_JIT="1")
    compiled = expected_results(market(14), Options(iterations=99, model=MODELS[model]))[-1]
    wanted = [compiled["y_smooth"], compiled["filter"]["forecasts"][1]["variance"]]
    assert [float(number) for number in plain] == pytest.approx(wanted, rel=1e-6)
