import os
import subprocess
import sys

import pytest

from streamvol.data.bars import Bars
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.series.admission import append_bars
from tests.support.daemon import STREAMVOL, streamvol
from tests.support.series import market

EVERY_USE = """
import numpy as np, pandas as pd, streamvol
from streamvol.cli.main import main
from streamvol.model.jit import cache_report

closes = pd.Series(100 + np.sin(np.arange(30)), pd.date_range("2024-01-01", periods=30))
for model in ("expou", "ou", "heston"):
    for fresh_draws in (False, True):
        streamvol.estimate(closes, model=model, fresh_draws=fresh_draws, iterations=9)
    assert main(["simulate", "--model", model, "--bars", "30", "--out", f"{model}.arrow"]) == 0
streamvol.Estimator(iterations=9, levels=[0.95]).update(0, 1.0)
trades = {"time": 1_700_000_000 + 20 * np.arange(90), "price": 9 + np.arange(90) % 7, "size": 1}
pd.DataFrame(trades).to_csv("trades.csv", index=False)
assert main(["backfill", "trades.csv", "--trades", "--resample", "1m", "--out", "out.arrow"]) == 0
print(cache_report().compiled, cache_report().loaded)
"""


def test_it_leaves_nothing_to_compile_and_says_where_the_kernels_are(tmp_path):
    said = subprocess.check_output([*STREAMVOL, "compile"], text=True)  # Slow on an empty cache.
    folder = said.splitlines()[-1].removeprefix("They are kept under ").removesuffix(".")
    assert any(name.endswith(".nbc") for *_, names in os.walk(folder) for name in names)

    command = [sys.executable, "-c", EVERY_USE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    compiled, loaded = map(int, done.stdout.split()[-2:])
    assert compiled == 0 < loaded
    assert "compiling" not in done.stderr


def test_a_rebuild_needs_no_second_form_of_a_kernel():
    options = Options(iterations=9)
    results = Engine(options).process(Bars.of(market(30))).results
    Engine(options).replay(results.keys, results.rows)
    assert len({revisions for _, _, revisions, *_ in append_bars.signatures}) == 1


@pytest.mark.parametrize(
    ("variable", "complaint"),
    [("NUMBA_CACHE_DIR", "cannot keep the kernels in"), ("NUMBA_DISABLE_JIT", "nothing can be")],
)
def test_it_refuses_at_once_what_it_could_not_keep(tmp_path, variable, complaint):
    (tmp_path / "file").touch()  # Where a folder is wanted, it stops even root.
    value = str(tmp_path / "file" / "cache") if variable == "NUMBA_CACHE_DIR" else "1"
    done = streamvol("compile", status=1, env=os.environ | {variable: value})
    assert complaint in done.stderr
    assert not done.stdout
