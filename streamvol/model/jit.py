"""The one way that kernels are compiled: serial, without the GIL, cached where that can be."""

import contextlib
import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import numba
from numba.core import cgutils
from numba.core.caching import FunctionCache, NullCache
from numba.extending import intrinsic, register_jitable

from streamvol.model.compile_notice import note_compilation
from streamvol.model.quick_compiler import KERNEL_OPTIONS, STEP_OPTIONS

Record = Any  # One row of a structured array.

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE_PARENT = Path(__file__).parents[2]
_OUR_IMPORTS = re.compile(rb"^from (streamvol\.[\w.]+) import", re.MULTILINE)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile with strict arithmetic, so that results do not depend on the vector unit.

    It counts no references, which is quicker to compile and to run, so it may not allocate.
    """
    return _cached(function)


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    return _cached(function, _nrt=True)


def inner[F: Callable[..., Any]](function: F) -> F:
    """A step that works in place: compiled into its kernel, and plain Python to other callers."""
    return cast(F, register_jitable(**_OPTIONS, **STEP_OPTIONS)(function))


def share_with_kernels(function: Callable[..., Any]) -> None:
    """Let kernels call a plain function from a module that does not import numba."""
    inner(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A step that would lose more to the call than it spends on its work."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS, **STEP_OPTIONS)(function))


@intrinsic  # type: ignore[untyped-decorator]
def copy_record(_: Any, source: Record, target: Record) -> Any:
    """For kernels only. An assignment would be compiled to a load and a store for every byte."""

    def build(context: Any, builder: Any, _: Any, records: Any) -> Any:
        size = context.get_constant(numba.intp, source.size)
        cgutils.raw_memcpy(builder, records[1], records[0], size, 1)
        return context.get_dummy_value()

    return (numba.void(source, target), build) if source == target else None


def uncached_kernel[F: Callable[..., Any]](function: F) -> F:
    """For code built around a user's functions, whose changes the cache could not see."""
    return cast(F, numba.njit(nogil=True, error_model="numpy")(function))


class CacheReport(NamedTuple):
    compiled: int
    loaded: int
    folders: list[str]
    fault: str | None  # Why some kernel is not kept.


def cache_report() -> CacheReport:
    """Of this process's kernels, so far."""
    stats, faults = [each.stats for each in _kernels], (each._cache.fault for each in _kernels)
    return CacheReport(
        sum(len(each.cache_misses) for each in stats),
        sum(len(each.cache_hits) for each in stats),
        [each.cache_path for each in stats if each.cache_path],
        next(filter(None, faults), None),
    )


_kernels: list[Any] = []


def _cached[F: Callable[..., Any]](function: F, **options: Any) -> F:
    dispatcher = numba.njit(nogil=True, **_OPTIONS | KERNEL_OPTIONS | options)(function)
    if dispatcher is not function:
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError, OSError:  # numba's own cache=True would fail the import.
            dispatcher._cache = _NoCache()
        _kernels.append(dispatcher)
    return cast(F, dispatcher)


class _NoCache(NullCache):  # type: ignore[misc]
    fault = "no folder can be written"

    def load_overload(self, signature: Any, context: Any) -> None:
        note_compilation()


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba watches only a kernel's own file, and would keep stale copies of what it imports."""

    fault: str | None = None

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(signature, codegen), _digest(self._py_func.__module__))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if (compiled := super().load_overload(signature, context)) is not None:
                return compiled
        except Exception:  # A damaged cache file only costs a compilation.
            with contextlib.suppress(OSError):
                self.flush()
        note_compilation()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # So does a full disk.
            self.fault = f"{self.cache_path}: {getattr(error, 'strerror', None) or error}"


@cache
def _digest(module: str) -> bytes:
    path = _PACKAGE_PARENT / f"{module.replace('.', '/')}.py"
    source = path.read_bytes() if path.exists() else b""
    imported = (_digest(name.decode()) for name in _OUR_IMPORTS.findall(source))
    return hashlib.sha256(source + b"".join(imported)).digest()
