"""Estimate and forecast volatility, bar by bar.

The names here are the whole Python interface. Every module below is internal.
"""

lazy import logging

from streamvol.common.errors import InputError, RejectedError, StreamvolError
from streamvol.common.version import __version__
from streamvol.model import compile_notice as _compile_notice

# Lazy, so that `streamvol --help` does not wait for numba.
lazy from streamvol.api import Estimator, estimate, estimate_book, read_state
lazy from streamvol.client import subscribe
lazy from streamvol.data.book_message import BookResult
lazy from streamvol.data.message import Result
lazy from streamvol.model.models import Model, Params

__all__ = [
    "BookResult",
    "Estimator",
    "InputError",
    "Model",
    "Params",
    "RejectedError",
    "Result",
    "StreamvolError",
    "__version__",
    "estimate",
    "estimate_book",
    "read_state",
    "subscribe",
]


def _warn(notice: str) -> None:
    """On standard error, unless the program has set up its own logging."""
    logging.getLogger("streamvol").warning(notice)


_compile_notice.tell_by(_warn)


def __dir__() -> list[str]:
    return __all__
