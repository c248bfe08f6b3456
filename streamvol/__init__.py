"""Estimate and forecast volatility, bar by bar.

The names here are the whole Python interface. Every module below is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamvol.common.errors import InputError, RejectedError, StreamvolError
from streamvol.common.version import __version__

if TYPE_CHECKING:
    from streamvol.api import Estimator, estimate
    from streamvol.client import subscribe
    from streamvol.engine.message import Result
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
    "subscribe",
]

# Imported on first use, so that `streamvol --help` does not wait for numba.
_HOMES = {
    "Estimator": "api",
    "estimate": "api",
    "subscribe": "client",
    "Result": "engine.message",
    "Model": "model.models",
    "Params": "model.models",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamvol' has no attribute {name!r}")
    return getattr(import_module(f"streamvol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
