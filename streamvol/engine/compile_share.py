"""The child that `model/side_by_side.py` starts: it compiles its share of the engine's kernels.

A kernel's types are known only once it is called. So the child runs the engine's warm-up, with
the other child's kernels as plain Python.
"""

import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from streamvol.model import jit

# Lazy, since kernels are declared as these are imported, which must follow `jit.compile_only`.
lazy from streamvol.engine.engine import compile_kernels
lazy from streamvol.engine.options.options import Options
lazy from streamvol.model import quick_compiler


def main(share: str) -> None:
    def is_ours(function: Callable[..., Any]) -> bool:
        is_filter = function.__module__.startswith("streamvol.engine.step.")
        return is_filter == (share == "filter")

    threading.Thread(target=_exit_with_parent, daemon=True).start()
    quick_compiler.patch_numba()
    jit.compile_only(is_ours, quick_compiler.KernelCompiler, quick_compiler.StepCompiler)
    compile_kernels(Options(iterations=2))
    os._exit(0)  # The parent would wait while a million objects were freed.


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1])
