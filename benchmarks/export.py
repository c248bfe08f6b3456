"""Exporting a state folder, beside pyarrow's plain copy of its archive to Parquet.

usage: python -m benchmarks.export [ROWS]
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from pyarrow import parquet

from benchmarks.harness import Row, best_times, print_table, scratch_folder
from tests.support.daemon import STREAMVOL

ROWS, SERIES = 10_000_000, 100

# VmHWM, unlike getrusage, does not inherit the peak of the process that started this one.
_EXPORT = """
import re, sys
from streamvol.cli.main import main
assert main(["export", "--state", sys.argv[1], "--out", sys.argv[2]]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
# With its default dictionaries pyarrow is slower, and so easier to beat.
_COPY = """
import sys
from pathlib import Path
import pyarrow as pa
from pyarrow import parquet
files = sorted(Path(sys.argv[1], "archive").glob("*.arrow"))
schema = pa.ipc.open_file(files[0]).schema
with parquet.ParquetWriter(sys.argv[2], schema, use_dictionary=False) as writer:
    for file in files:
        writer.write(pa.ipc.open_file(pa.memory_map(str(file))).read_all())
"""


def make_state(folder: Path, rows: int) -> Path:
    prices, state = folder / "prices.arrow", folder / f"state-{rows}"
    size = "--bars", str(rows // SERIES), "--symbols", str(SERIES), "--interval", "5m"
    run(*STREAMVOL, "simulate", *size, "--out", prices)
    run(*STREAMVOL, "series", "import", prices, "--state", state)
    return state


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def measure(rows: int = ROWS) -> Iterator[Row]:
    """Each is timed as a whole process."""
    with scratch_folder() as folder:
        small, large = make_state(folder, rows // 10), make_state(folder, rows)
        out, peaks = folder / "out.parquet", dict[Path, float]()

        def export(state: Path) -> None:
            peaks[state] = int(run(sys.executable, "-c", _EXPORT, state, out)) / 1024

        export(small)
        copy = partial(run, sys.executable, "-c", _COPY, large, out)
        plain, ours = best_times(copy, partial(export, large), rounds=2)
        assert parquet.read_metadata(out).num_rows == rows
    work, measured = f"Time to export {rows:,} results", f"{ours:.1f} and {plain:.1f} s"
    yield Row(work, "pyarrow's copy of them to Parquet", ours / plain, measured, at_most=3)
    ratio, measured = peaks[large] / peaks[small], f"{peaks[large]:.0f} and {peaks[small]:.0f} MiB"
    yield Row("Peak memory for that", "A tenth of them", ratio, measured, at_most=1.2)


if __name__ == "__main__":
    print_table(measure(*map(int, sys.argv[1:2])))
