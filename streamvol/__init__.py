"""Estimate and forecast volatility, bar by bar.

The names here are the whole Python interface. Every module below is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamvol.common.errors import InputError, RejectedError, StreamvolError
from streamvol.common.version import __version__
from streamvol.model import compile_notice as _compile_notice

if TYPE_CHECKING:
    from streamvol.api import Estimator, estimate, read_state
    from streamvol.client import subscribe
    from streamvol.data.message import Result
    from streamvol.model.models import Model, Params

__all__ = [
    "Estimator",
    "InputError",
    "Model",
    "Params",
    "RejectedError",
    "Result",
    "StreamvolError",
    "__version__",
    "estimate",
    "read_state",
    "subscribe",
]

# Imported on first use, so that `streamvol --help` does not wait for numba.
_HOMES = {
    "Estimator": "api",
    "estimate": "api",
    "read_state": "api",
    "subscribe": "client",
    "Result": "data.message",
    "Model": "model.models",
    "Params": "model.models",
}


def _warn(notice: str) -> None:
    """On standard error, unless the program has set up its own logging."""
    import_module("logging").getLogger("streamvol").warning(notice)


_compile_notice.tell_by(_warn)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamvol' has no attribute {name!r}")
    return getattr(import_module(f"streamvol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
