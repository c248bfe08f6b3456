"""Steps of a kernel that work in place, on a row of a structured array."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

Record = Any  # One row of a structured array.


def inner(function: F) -> F:
    """Compiled into the kernels that call it, and plain Python to any other caller.

    It has no entry from Python to compile and counts no references, so it may not allocate.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))
