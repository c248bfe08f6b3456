"""The private parts of numba that a user's process needs, imported once its version is checked."""

# ruff: noqa: E402

import numba

TESTED = "0.68"  # pyproject.toml allows no other.

if not numba.__version__.startswith(f"{TESTED}."):
    raise ImportError(
        f"streamvol needs numba {TESTED}, and found {numba.__version__}: "
        f"run `pip install 'numba=={TESTED}.*'`"
    )

from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.errors import NumbaError
from numba.core.typing.templates import AbstractTemplate, infer_global

__all__ = [
    "AbstractTemplate",
    "FunctionCache",
    "IndexDataCacheFile",
    "NullCache",
    "NumbaError",
    "cgutils",
    "infer_global",
]
