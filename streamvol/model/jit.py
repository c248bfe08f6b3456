"""The one way that kernels are compiled: serial, without the GIL, cached where that can be."""

import contextlib
import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

Record = Any  # One row of a structured array.

_PACKAGE_PARENT = Path(__file__).parents[2]
_OUR_IMPORTS = re.compile(rb"^from (streamvol\.(?:model|engine)\.[\w.]+) import", re.MULTILINE)


def kernel(function: F) -> F:
    """Compile with strict arithmetic, so that results do not depend on the vector unit."""
    return _compiled(function, cached=True)


def inlined(function: F) -> F:
    """A small step of a kernel, which would lose more to the call than it spends on its work."""
    return _compiled(function, cached=False, forceinline=True)


def inner(function: F) -> F:
    """A step that works in place: compiled into its kernel, and plain Python to other callers.

    It has no entry from Python to compile and counts no references, so it may not allocate.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))


@intrinsic  # type: ignore[untyped-decorator]
def copy_record(_: Any, source: Record, target: Record) -> Any:
    """For kernels only. An assignment would be compiled to a load and a store for every byte."""

    def build(context: Any, builder: Any, _: Any, records: Any) -> Any:
        size = context.get_constant(numba.intp, source.size)
        cgutils.raw_memcpy(builder, records[1], records[0], size, 1)
        return context.get_dummy_value()

    return (numba.void(source, target), build) if source == target else None


def uncached_kernel(function: F) -> F:
    """For code built around a user's functions, whose changes the cache could not see."""
    return _compiled(function, cached=False)


def _compiled(function: F, cached: bool, **options: Any) -> F:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if cached and dispatcher is not function:
        # With nowhere to write, numba's own cache=True fails the import. We compile each time.
        with contextlib.suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba watches only a kernel's own file, and would keep stale copies of what it imports."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(signature, codegen), _digest(self._py_func.__module__))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged cache file only costs a compilation.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # So does a full disk.
            super().save_overload(signature, compiled)


@cache
def _digest(module: str) -> bytes:
    path = _PACKAGE_PARENT / f"{module.replace('.', '/')}.py"
    source = path.read_bytes() if path.exists() else b""
    imported = (_digest(name.decode()) for name in _OUR_IMPORTS.findall(source))
    return hashlib.sha256(source + b"".join(imported)).digest()
