"""The one way that kernels are compiled: serial, without the GIL, cached where that can be."""

import contextlib
import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import numba
from numba.extending import lower_builtin, register_jitable, type_callable

from streamvol.model.compile_notice import note_compilation
from streamvol.model.numba_internals import FunctionCache, IndexDataCacheFile, NullCache, cgutils
from streamvol.model.side_by_side import compile_side_by_side

Record = Any  # One row of a structured array.

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE_PARENT = Path(__file__).parents[2]
_OUR_IMPORTS = re.compile(rb"^from (streamvol\.[\w.]+) import", re.MULTILINE)

# Only `compile_only` changes these.
_kernel_options, _step_options = dict(_OPTIONS), dict(_OPTIONS)
_is_share: Callable[[Callable[..., Any]], bool] | None = None


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile with strict arithmetic, so that results do not depend on the vector unit.

    It counts no references, which is quicker to compile and to run, so it may not allocate.
    """
    return _cached(function)


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    return _cached(function, _nrt=True)


def inner[F: Callable[..., Any]](function: F) -> F:
    """A step that works in place: compiled into its kernel, and plain Python to other callers."""
    return cast(F, register_jitable(**_step_options)(function))


def share_with_kernels(function: Callable[..., Any]) -> None:
    """Let kernels call a plain function from a module that does not import numba."""
    inner(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A step that would lose more to the call than it spends on its work."""
    return cast(F, register_jitable(forceinline=True, **_step_options)(function))


def copy_record(source: Record, target: Record) -> None:
    """Copy it whole. In a kernel, an assignment would be a load and a store for every byte."""
    for name in source.dtype.names:
        target[name] = source[name]


@type_callable(copy_record)  # type: ignore[untyped-decorator]
def _type_copy(_: Any) -> Any:
    return lambda source, target: numba.void if source == target else None


@lower_builtin(copy_record, numba.types.Record, numba.types.Record)  # type: ignore[untyped-decorator]
def _lower_copy(context: Any, builder: Any, signature: Any, records: Any) -> Any:
    size = context.get_constant(numba.intp, signature.args[0].size)
    cgutils.raw_memcpy(builder, records[1], records[0], size, 1)
    return context.get_dummy_value()


def uncached_kernel[F: Callable[..., Any]](function: F) -> F:
    """For code built around a user's functions, whose changes the cache could not see."""
    return cast(F, numba.njit(nogil=True, error_model="numpy")(function))


def compile_only(
    is_share: Callable[[Callable[..., Any]], bool], kernel_compiler: type, step_compiler: type
) -> None:
    """Leave other kernels as plain Python. Only a child that compiles its share calls this."""
    global _is_share
    _is_share = is_share
    _kernel_options["pipeline_class"] = kernel_compiler
    _step_options["pipeline_class"] = step_compiler


class CacheReport(NamedTuple):
    compiled: int  # Here. What children compiled is loaded.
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
    if _is_share and not _is_share(function):
        return function
    dispatcher = numba.njit(nogil=True, **_kernel_options | options)(function)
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

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(signature, codegen), _digest(self._py_func.__module__))

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (compiled := self._load(signature, context)) is not None:
            return compiled
        note_compilation()
        # Whoever needs one of the engine's kernels is about to need those that the children make.
        if not _is_share and self._py_func.__module__.startswith("streamvol.engine."):
            compile_side_by_side()
        return self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged cache file only costs a compilation.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # So does a full disk.
            self.fault = f"{self.cache_path}: {getattr(error, 'strerror', None) or error}"


class _LabelledFiles(IndexDataCacheFile):  # type: ignore[misc]
    """numba writes its index before the code, and uses old files' names again.

    So after a kill, a full disk or a race, the index may name other code. Its label tells.
    """

    def save(self, key: Any, code: Any) -> None:
        super().save(key, ((numba.__version__, key), code))

    def load(self, key: Any) -> Any:
        kept = super().load(key)
        return kept[1] if kept and kept[0] == (numba.__version__, key) else None


@cache
def _digest(module: str) -> bytes:
    path = _PACKAGE_PARENT / f"{module.replace('.', '/')}.py"
    source = path.read_bytes() if path.exists() else b""
    imported = (_digest(name.decode()) for name in _OUR_IMPORTS.findall(source))
    return hashlib.sha256(source + b"".join(imported)).digest()
