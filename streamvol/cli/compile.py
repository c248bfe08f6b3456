"""`streamvol compile`."""

import os
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from streamvol.common.errors import StreamvolError
from streamvol.common.text import printable
from streamvol.model.compile_notice import tell_by
lazy from streamvol.model.jit import cache_report

SUMMARY = "Compile the kernels now, so that no first start waits for them."
EXAMPLE = "streamvol compile"

_ADVICE = "set NUMBA_CACHE_DIR to a folder that this user can write"


def add_arguments(parser: ArgumentParser) -> None:
    """It has none: the cache must be where every later command will look for it."""


def run(args: Namespace) -> None:
    # Not lazy: the imports declare the kernels, whose cache is checked before they are compiled.
    from streamvol.books.risk import compile_book_kernels
    from streamvol.engine.engine import compile_every_kernel

    start, had_work = time.monotonic(), False

    def announce(_: str) -> None:
        nonlocal had_work
        had_work = True
        print("Compiling, which can take up to a minute.", flush=True)

    _check_cache()
    tell_by(announce)
    compile_every_kernel()
    compile_book_kernels()
    _check_cache()
    report, took = cache_report(), time.monotonic() - start
    if had_work:
        print(f"All {report.compiled + report.loaded} kernels are compiled, after {took:.0f} s.")
    else:
        print(f"All {report.loaded} kernels were compiled already.")
    print(f"They are kept under {printable(os.path.commonpath(report.folders))}.")


def _check_cache() -> None:
    report, wanted = cache_report(), os.environ.get("NUMBA_CACHE_DIR")
    if report.fault:
        raise StreamvolError(f"cannot keep the kernels: {report.fault}; {_ADVICE}")
    if not report.folders:
        raise StreamvolError("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    # numba would quietly use another folder, where the user who runs the daemon may not look.
    if wanted and not all(Path(each).is_relative_to(wanted) for each in report.folders):
        raise StreamvolError(f"cannot keep the kernels in {wanted}; {_ADVICE}")
